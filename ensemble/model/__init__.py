"""Grids and covariances: what is to be sampled."""
