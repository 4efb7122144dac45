"""Expressions as graphs: parsing, algebra, bounds and distributions. Nothing here knows of a model."""
