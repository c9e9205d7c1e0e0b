"""Sampling by matrix decomposition: of the whole covariance matrix, or of one matrix for each axis."""
