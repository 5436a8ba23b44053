"""Single fits, diagnostics and confidence sets."""
