"""Fits a demand to what was measured."""
