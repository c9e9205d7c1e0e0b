"""Pairs of nodes by lag, on a grid or scattered, and the sums of products over them."""
