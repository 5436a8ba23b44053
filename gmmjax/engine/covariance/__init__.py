"""The covariance S of the moments, with a module for each assumption about it. NumPy or JAX arrays."""
