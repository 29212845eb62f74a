"""Gradient estimators. They ask a simulation for abilities, and never look inside it."""
