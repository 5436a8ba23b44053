"""The functions that take one data set to a result."""
