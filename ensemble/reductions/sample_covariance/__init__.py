"""The sample covariance between all nodes, by passes over the realizations and without its matrix."""
