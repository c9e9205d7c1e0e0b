"""Errors, machine limits and compilation, shared by every layer."""
