"""Errors, parameters, costs, saving and users' code, which every layer shares."""
