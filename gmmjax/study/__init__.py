"""Monte Carlo studies: the runner, its measures and its files."""
