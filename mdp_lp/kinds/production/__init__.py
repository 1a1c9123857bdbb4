"""Aldurgam's (2020) machine: maintenance, production and inspection chosen together."""
