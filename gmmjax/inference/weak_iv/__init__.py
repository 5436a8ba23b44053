"""Tests and confidence sets that hold with weak instruments."""
