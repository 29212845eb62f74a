"""Validation: candidates are compared on fresh seeds, and held against the limits."""
