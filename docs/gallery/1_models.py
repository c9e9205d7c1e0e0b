"""Covariance models.

Three models with the same practical range. The covariance near the origin decides how rough a field is.
"""

import matplotlib.pyplot as plt
import numpy as np

import ensemble as en

grid = en.Grid(x=np.arange(120), y=np.arange(120), units="m")
models = {
    "Exponential": en.Exponential(practical_range=40),
    "Matérn, ν = 1.5": en.Matern(nu=1.5, practical_range=40),
    "Gaussian": en.Gaussian(practical_range=40),
}

figure, axes = plt.subplots(1, 3, figsize=(9, 2.6))
for ax, (name, covariance) in zip(axes, models.items(), strict=True):
    members = en.Ensemble(en.RandomField(covariance, grid), 1, seed=3)
    en.plot.field(members, ax).set_title(name)
