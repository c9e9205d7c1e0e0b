"""Quasi-random designs: white noise whose leading directions follow scrambled Sobol' points."""
