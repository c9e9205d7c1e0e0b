"""Finer levels of a field, which keep its coarser nodes and have the model's covariance."""
