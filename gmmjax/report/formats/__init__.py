"""One module for each form that a summary takes."""
