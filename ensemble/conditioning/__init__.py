"""Conditional realizations, by kriging what an unconditional one misses at the observations."""
