"""Models whose moments are a user's function."""
