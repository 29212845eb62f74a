"""Optimisers. They know problems, and no model."""
