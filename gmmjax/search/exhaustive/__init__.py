"""The search that scores every set."""
