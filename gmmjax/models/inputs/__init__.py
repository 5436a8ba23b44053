"""From a user's columns and labels to checked arrays and codes."""
