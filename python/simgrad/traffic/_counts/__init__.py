"""Reads what was measured on the street: counts, speeds, and trips between zones."""
