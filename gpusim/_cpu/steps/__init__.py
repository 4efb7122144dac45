"""Binomial steps: with a path in each lane, or with a cell of one path in each."""
