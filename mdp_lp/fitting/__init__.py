"""Estimate a production model from a plant's records."""
