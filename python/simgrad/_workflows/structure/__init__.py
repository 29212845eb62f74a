"""Searches a structure and its rates together, after Cen and Haas."""
