"""The pruned search: whether its proofs are true, and how far they reach."""
