"""What work costs, and how much of it is affordable.

Costs are nominal nanoseconds on one core. They are constants and never measured at run time, so that every machine
makes the same choices and a seed gives the same field everywhere. For that reason, changing one can change a seed's
values: `tests/pins` says whether it does.
"""

SECOND = 1e9

# The cost of one step of work.

NOISE_COST = 2.3  # one standard normal value
RECURSION_COST = NOISE_COST + 1.0  # one node of the AR(1) filter for the exponential covariance, with its noise
FOURIER_COST = NOISE_COST + 4.0  # one point of a circulant embedding's torus, with its noise
CONVOLUTION_COST = 20.0  # a forward and an inverse FFT, for each point of the torus
COVARIANCE_COST = 12.0  # a covariance function at one lag, with NumPy's temporary arrays
PRODUCT_COST = 0.07  # one multiply-add in `numerics.products`, which gives the same bits on every machine
BLAS_COST = 0.05  # one multiply-add in a large BLAS or LAPACK routine
SPARSE_COST = 1.0  # one multiply-add with a sparse matrix, which waits for memory
BOUNCE_COST = 6.0  # for each interval, when the path that draws their values meets a bound
HANDLING_COST = 10.0  # writing one value, and adding it to the statistics
QUANTILE_COST = 25.0  # more for each value where quantiles are asked for

# What is affordable, where the tolerance is only an aim.

# One step of set-up may take this long before a less exact way is preferred. Nobody minds a wait of this length.
AFFORDABLE_SET_UP = 3 * SECOND
# Or this long for each scattered place, so that the set-up of a large mesh grows linearly.
AFFORDABLE_PER_PLACE = 40_000.0
# Intervals are refused if the trial draws within them would take longer than this.
MOST_TUNING = 300 * SECOND


def affordable_realization(nodes: int) -> float:
    """What one realization may cost for the sake of a smaller error: a torus of 16 million points, or 12 to a node."""
    return max(0.1 * SECOND, 75.0 * nodes)


# Beyond this many nodes `auto` takes `tiled`. One realization then has 1 GB, and a run of whole ones needs over 10.
TILED_NODES = 2**27

# Which product and which solve to use.

# Up to this rank along each axis, a separable product is cheaper than an FFT.
LOW_AXIS_RANK = 128
# A dense solve is quicker than conjugate gradients up to this many nodes.
ALWAYS_DENSE_SOLVE = 1200
# Up to this many, whose matrix takes 600 MB, it is the fallback for smooth models, on which conjugate gradients stall.
LARGEST_DENSE_SOLVE = 8500
# For so few observations, their stored covariances with the nodes are quicker than an FFT, if they fit in 130 MB.
FEW_OBSERVATIONS = 300
MOST_STORED_PAIRS = 2**24
# Up to this many observations, the kriging system is factored: that takes some seconds and 200 MB. Beyond it, each
# realization solves the system by conjugate gradients.
MOST_DENSE_OBSERVATIONS = 5000
# With more than this share of its entries in use, a dense matrix multiplies faster than a sparse one.
DENSE_SHARE = 0.2

# How the values at observations between the nodes are drawn. A pair is one such place and one node.

# Up to this many nodes, a dense solve over all of them takes a fraction of a second.
FEW_NODES = 2000
# Up to this many pairs, every place's error can be measured.
FEW_PAIRS = 2**22
# With so few pairs, on a grid of up to this many nodes, every place can be kriged from all nodes.
UNPADDED_NODES = 2**16
# Kriging from all nodes takes several seconds at this count of pairs.
SLOW_WEIGHTS = 2**21
# At this count, its weights take 270 MB.
MOST_WEIGHTS = 2**25
# Beyond this many nodes, the preconditioner for kriging from all of them takes gigabytes.
MOST_SOLVED_NODES = 300_000
# Boxes of nodes on an uneven grid each need a solve of their own. This many covariances take several seconds.
MOST_BOX_ENTRIES = 2**28
# Sampling past the grid's edges slows every realization. It may multiply the nodes by this much,
PADDING_GROWTH = 4
# or bring them to this many,
PADDED_NODES = 2**22
# or to this many if there is no other way.
MOST_PADDED_NODES = 2**24
# Up to this many nodes, an uneven grid with observations between them is quicker to set up as scattered places.
MOST_SCATTERED_NODES = 2**17
# In 3-d it is worth more time, because across thin layers no box of nodes screens the rest.
MOST_SCATTERED_LAYERED_NODES = 2**20
# But not if an even lattice with at most this many times its nodes holds it.
SPARSEST_LATTICE = 8
# Up to this many pairs, a refined window is conditioned even on the observations far outside it.
WINDOW_PAIRS = 2**20

# Grids that are even along some axes only.

LAYER_ENTRY_COST = 0.5  # one entry of a small matrix across the layers, times a complex mode
# Added to each realization, so that up to about 2,000 nodes `auto` keeps the dense factor, which is exact to rounding.
LAYERED_OVERHEAD = 300_000.0
# The covariances between all pairs of layers, at all lags, are held at once. This many take 2 GB and about a minute.
MOST_LAYER_ENTRIES = 2**28
# The dense factors of the longest waves take 500 MB and a few seconds with this many entries.
MOST_LONG_WAVE_ENTRIES = 2**26

# Sampling on two scales.

STRIP_COST = NOISE_COST + 1.7  # one point of a torus whose FFT is fused with its copies, with its noise
INTERPOLATION_COST = 0.08  # one multiply-add in `numerics.interpolation`
# `auto` takes `multiscale` only if it is this many times as fast, after this much is added to each realization. Small
# grids so keep the methods that are exact to rounding and quick to set up.
MULTISCALE_ADVANTAGE = 1.4
MULTISCALE_OVERHEAD = 300_000.0
# The smooth part may have this many waves, or four for each node. Their set-up takes 800 MB and some seconds.
MOST_WAVES = 2**24

# Quasi-random designs.

# The directions of one level may have this many weights, which take 64 MB.
MOST_DESIGN_WEIGHTS = 2**23
# Those of a finer level are found by making one field for each noise value. That may take this many values in all.
MOST_DESIGN_TRIALS = 2**24
