"""The statistics of several variables: those of each alone, and their cross-covariances."""
