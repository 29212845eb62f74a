"""Errors, seeds, statistics, files and progress. Nothing here knows of models."""
