"""Runs that are written, reduced, verified and repaired tile by tile."""
