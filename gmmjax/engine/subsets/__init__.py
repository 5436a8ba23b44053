"""The space of candidate sets, its division into blocks, and the shortlist of its best sets."""
