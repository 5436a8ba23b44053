"""Lower bounds on a fit's statistics over whole families of sets, for linear models."""
