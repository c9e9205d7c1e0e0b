"""Products and solves with a covariance matrix, for each structure that it may have: dense, separable or FFT."""
