"""Exact algorithms, as routines and tables. Each back end has the loops that run them."""
