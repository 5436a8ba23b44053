"""Dynamic panels as linear moment models with a row for each unit."""
