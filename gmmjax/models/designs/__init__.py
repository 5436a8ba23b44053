"""Ready data-generating processes for studies."""
