"""Conditioning on boreholes.

Every realization passes through the observations, so the ensemble's variance falls to zero there.
"""

import matplotlib.pyplot as plt
import numpy as np

import ensemble as en

grid = en.Grid(x=np.linspace(0, 400, 81), y=np.linspace(0, 400, 81), units="m")
wells = {
    "x": [60, 120, 200, 310, 330],
    "y": [80, 300, 190, 90, 320],
    "value": [-1.5, 0.8, 1.6, -0.4, -1.1],
}
field = en.RandomField(en.Spherical(length=180), grid, mean=0, observations=wells)
members = en.Ensemble(field, 400, seed=1)

figure, axes = plt.subplots(1, 3, figsize=(9, 2.6))
en.plot.field(members, axes[0])
en.plot.mean(members, axes[1])
en.plot.variance(members, axes[2])
