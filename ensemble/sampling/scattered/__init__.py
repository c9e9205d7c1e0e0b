"""The field at scattered places, drawn from an exact field on a lattice around them."""
