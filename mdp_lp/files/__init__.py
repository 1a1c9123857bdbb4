"""Model files and spreadsheets in, results out."""
