"""Observations that are known only to lie between two bounds."""
