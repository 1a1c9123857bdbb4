"""Wear, the effects of maintenance and misreadings, from a log of conditions."""
