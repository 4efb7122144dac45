"""Paths that pause together: until they are settled, along the long run, or split toward a rare outcome."""
