"""Variances, intervals and health checks that serve any estimator."""
