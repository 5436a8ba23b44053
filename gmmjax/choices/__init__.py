"""The user's choices of estimator, covariance, candidate sets and hardware."""
