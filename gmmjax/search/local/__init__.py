"""Tabu search: chains of sets that add or drop one moment at a time, and prove nothing."""
