"""Sweeps: a run for each combination of some values."""
