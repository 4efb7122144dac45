"""Patches and strata: their axes, and the matrices and mobility that join their cells."""
