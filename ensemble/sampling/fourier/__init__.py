"""Sampling by FFT: circulant embedding and the spectral method."""
