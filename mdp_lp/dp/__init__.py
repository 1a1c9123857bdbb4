"""Dynamic programming. Nothing here imports from `lp`, so each can check the other."""
