"""Averages over sets, on one data set or inside a study."""
