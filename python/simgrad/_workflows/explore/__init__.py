"""Finds rare outcomes: simulate, partition, select, clone."""
