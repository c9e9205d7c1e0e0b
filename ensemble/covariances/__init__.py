"""Covariance models, which declare what they are: stationary, separable, monotone."""

from ensemble.covariances.coregionalization import Coregionalization, nested
from ensemble.covariances.covariance import Combinations
from ensemble.covariances.product import multiplied
from ensemble.covariances.turned import Turned
from ensemble.covariances.turning.model import Turning

# The base class's operators need these, and their modules need the base class. Joining them here keeps imports one way.
Combinations.multiplied = multiplied
Combinations.times_matrix = Coregionalization.of
Combinations.nested = nested
Combinations.turned = Turned.of
Combinations.turning = Turning.of
