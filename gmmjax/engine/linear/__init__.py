"""The kernels of linear models."""
