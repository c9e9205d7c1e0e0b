"""Finer levels of a field that keep its coarser nodes and have the target covariance."""
