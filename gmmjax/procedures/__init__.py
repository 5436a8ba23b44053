"""Whole procedures as JAX functions of a model, for studies and the bootstrap."""
