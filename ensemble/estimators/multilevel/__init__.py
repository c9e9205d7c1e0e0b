"""The mean of a model's output, by multilevel Monte Carlo."""
