"""A field's mean, and the transforms that make its values non-Gaussian."""
