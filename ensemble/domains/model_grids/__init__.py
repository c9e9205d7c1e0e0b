"""The grids of flow simulators: their cells, and the frame in which a field follows their layers."""
