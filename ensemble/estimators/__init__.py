"""Estimators, which call the user's model on fields of their own choosing. Each has a folder and is in registry.py."""
