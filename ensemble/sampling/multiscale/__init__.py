"""Sampling on two scales: the short-range part on a tight torus, and the smooth part as a sum of waves."""
