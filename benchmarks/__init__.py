"""Speed, as ratios to fair baselines timed in the same run. Run ``python -m benchmarks --help``."""
