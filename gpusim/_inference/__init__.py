"""Likelihoods of reports, by a bootstrap particle filter."""
