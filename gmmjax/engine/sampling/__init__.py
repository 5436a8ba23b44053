"""Random draws: resamples of data, and normal cross-products."""
