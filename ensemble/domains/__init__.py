"""The places that a field lives on: grids and points."""
