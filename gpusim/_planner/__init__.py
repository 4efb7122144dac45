"""Chooses the method, the step and the number of paths for a target error, and holds the result to it."""
