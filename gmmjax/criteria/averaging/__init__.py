"""Weights for averaging estimates."""
