"""Users' tables and settings, and stored results."""
