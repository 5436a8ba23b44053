"""The results of averaging."""
