"""Kernels that average estimates over sets."""
