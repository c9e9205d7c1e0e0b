"""Dipping beds.

An anisotropic field in a vertical section, made lognormal, and the same realization cut into three facies.
"""

import matplotlib.pyplot as plt
import numpy as np

import ensemble as en

section = en.Grid(x=np.linspace(0, 100, 201), z=np.linspace(-25, 0, 101), units="m")
beds = en.Matern(nu=1, length=(20, 2), angle=-8)
transforms = {
    "Conductivity (m/day)": en.Lognormal(mean=5, std=3),
    "Clay (0), silt (1) and sand (2)": en.Categories(proportions=[0.25, 0.35, 0.4]),
}

figure, axes = plt.subplots(2, figsize=(8, 4.6))
for ax, (name, transform) in zip(axes, transforms.items(), strict=True):
    members = en.Ensemble(en.RandomField(beds, section, transform=transform), 1, seed=4)
    en.plot.field(members, ax).set_title(name)
