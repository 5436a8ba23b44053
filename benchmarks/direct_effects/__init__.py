"""Selection with the left-out instruments kept as controls."""
