"""A field of several variables, composed of the definitions of single ones."""
