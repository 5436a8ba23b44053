"""Branch and bound: a proof of the best sets that fits only a few of them."""
