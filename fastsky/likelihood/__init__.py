"""Overlaps, priors, and the fast and direct likelihoods."""
