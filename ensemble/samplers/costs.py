"""What work costs, and how much of it is affordable.

Costs are nominal nanoseconds on one core. They are constants and never measured at run time, so that every machine
makes the same choices and a seed gives the same field everywhere.
"""

SECOND = 1e9

# Evaluating a covariance function at one lag, with NumPy's temporaries.
COVARIANCE_COST = 12.0
# One multiply-add in a large BLAS or LAPACK routine.
BLAS_COST = 0.05
# One multiply-add with a sparse matrix, which is bound by memory.
SPARSE_COST = 1.0
# A forward and an inverse FFT, for each point of the torus.
CONVOLUTION_COST = 20.0

# What one step of set-up may take before a less exact way is preferred. A user waits this long without worry.
AFFORDABLE_SET_UP = 3 * SECOND
# The same for each scattered place, so that the set-up of a large mesh grows linearly.
AFFORDABLE_PER_PLACE = 40_000.0


def affordable_realization(nodes: int) -> float:
    """What one realization may cost for the sake of a smaller error: a torus of 16 million points, or 12 to a node."""
    return max(0.1 * SECOND, 75.0 * nodes)
