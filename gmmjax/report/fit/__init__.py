"""The result of one fit, with its diagnostics."""
