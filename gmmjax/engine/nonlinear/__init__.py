"""The kernels of models with a user's moment function."""
