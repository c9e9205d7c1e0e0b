"""Radial models whose direction varies from place to place."""
