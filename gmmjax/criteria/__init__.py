"""Selection criteria and averaging weights."""
