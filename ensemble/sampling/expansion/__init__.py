"""Sampling by the truncated Karhunen-Loève expansion."""
