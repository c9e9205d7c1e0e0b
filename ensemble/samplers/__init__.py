"""Noise, and the linear maps that turn it into fields."""
