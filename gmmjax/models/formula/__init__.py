"""From a formula and a frame to a model's columns."""
