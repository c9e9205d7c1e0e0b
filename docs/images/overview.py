"""Draws overview.png, the picture in the README."""

import io
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from PIL import Image

import ensemble as en

side, edge = np.linspace(0, 1000, 256), np.linspace(0, 100, 80)
plane = en.RandomField(en.Matern(nu=1, length=(160, 50), angle=30), en.Grid(x=side, y=side, units="m"))
volume = en.RandomField(en.Gaussian(length=(18, 18, 7)), en.Grid(x=edge, y=edge, z=edge, units="m"))
members = en.Ensemble(plane, realizations=1000, seed=42)

plt.rcParams["font.size"] = 9
figure, axes = plt.subplots(1, 4, figsize=(12.5, 2.9), width_ratios=[1, 1.2, 1.1, 1.1], layout="constrained")
en.plot.field(members, axes[0]).set_title("One of 1,000 realizations")
en.plot.field(en.Ensemble(volume, realizations=1, seed=3), axes[1]).set_title("In three dimensions")
en.plot.covariance(members, axes[2]).set_xlim(-15, 600)
en.plot.convergence(members, axes[3])

# A palette makes the file small.
figure.savefig(full := io.BytesIO(), dpi=136)
picture = Image.open(full).convert("RGB").quantize(256, Image.Quantize.MEDIANCUT, kmeans=3)
picture.save(Path(__file__).with_suffix(".png"), optimize=True)
