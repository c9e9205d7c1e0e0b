"""Any window of a field, made alone: short kernels on white noise, on ever coarser lattices."""
