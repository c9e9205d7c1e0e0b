"""Checking an ensemble.

The ensemble's covariance beside the model's, and how their difference shrinks as realizations are added.
"""

import matplotlib.pyplot as plt
import numpy as np

import ensemble as en

grid = en.Grid(x=np.arange(64), y=np.arange(64), units="m")
members = en.Ensemble(en.RandomField(en.Exponential(length=(12, 4)), grid), 500, seed=1)
statistics = members.statistics()

figure, axes = plt.subplots(1, 2, figsize=(9, 3.2))
en.plot.covariance(statistics, axes[0])
en.plot.convergence(statistics, axes[1])
