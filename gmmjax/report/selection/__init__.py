"""The results of searches."""
