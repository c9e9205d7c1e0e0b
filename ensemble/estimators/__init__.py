"""Estimates of the mean output of a user's model."""
