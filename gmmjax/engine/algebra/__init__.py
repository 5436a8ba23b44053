"""Linear algebra on many small matrices at once."""
