"""Covariance models, which declare what they are: stationary, separable, monotone."""
