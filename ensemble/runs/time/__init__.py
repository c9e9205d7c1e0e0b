"""Runs of fields in time, which grow both in realizations and in steps."""
