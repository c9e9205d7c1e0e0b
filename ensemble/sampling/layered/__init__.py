"""Grids that are even along some axes only: uneven layers, and the globe."""
