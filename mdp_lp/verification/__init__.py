"""Check a solution by the model's equations, which had no part in finding it."""
