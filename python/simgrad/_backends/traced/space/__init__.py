"""Graphs that a step makes: neighbours in space, and links that agents rewire."""
