"""Agents that act in turn."""
