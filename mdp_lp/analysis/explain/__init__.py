"""The LP with a model's numbers, beside the dynamic program."""
