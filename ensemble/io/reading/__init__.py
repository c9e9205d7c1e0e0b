"""Readers of users' files. They return plain arrays, so domains and observations can be built from them."""
