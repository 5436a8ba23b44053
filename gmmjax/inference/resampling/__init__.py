"""The bootstrap's resamples, and split samples."""
