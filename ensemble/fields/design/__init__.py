"""Setting up a quasi-random design: which directions of the noise follow the Sobol' points."""
