"""Copies of a user's model, with its code and all that this reads, which no change reaches."""
