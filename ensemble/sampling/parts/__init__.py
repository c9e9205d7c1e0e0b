"""Models that no embedding suits: hole effects, infinite lengths, and the sums and products that hold them."""
