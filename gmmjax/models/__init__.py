"""Models: data, names and input checks."""
