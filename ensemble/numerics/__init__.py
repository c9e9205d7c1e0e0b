"""Noise, FFTs, products and factors: arrays in, arrays out."""
