"""Model files and policies in, results and LP files out."""
