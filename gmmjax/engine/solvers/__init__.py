"""Optimisers that work on a batch of problems."""
