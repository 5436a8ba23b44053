"""Compiling and running kernels: devices, block sizes, batching and caches."""
