"""Tests of instrument strength, validity and exogeneity."""
