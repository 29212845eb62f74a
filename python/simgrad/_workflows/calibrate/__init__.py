"""Fits a model to data: a search for the mean curve, and then an ensemble for the intervals."""
