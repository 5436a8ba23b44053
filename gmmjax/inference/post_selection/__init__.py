"""Intervals and risks that allow for selection or averaging."""
