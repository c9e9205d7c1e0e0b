"""Refinement.

One realization on ever finer grids. Each level keeps the values of the one before, and adds detail between them.
"""

import matplotlib.pyplot as plt
import numpy as np

import ensemble as en

grid = en.Grid(x=np.linspace(0, 100, 13), y=np.linspace(0, 100, 13), units="m")
members = en.Ensemble(en.RandomField(en.Exponential(length=25), grid), 1, seed=7)

figure, axes = plt.subplots(1, 3, figsize=(9, 2.6))
for ax, level in zip(axes, [members, members.refine(1), members.refine(3)], strict=True):
    en.plot.field(level, ax).set_title("{} × {} nodes".format(*level[0].shape))
