"""The linear model, and its reported fit of one set."""
