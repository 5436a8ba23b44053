"""The results of studies and of the bootstrap."""
