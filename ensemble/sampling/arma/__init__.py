"""Sampling by recursive filters along each axis."""
