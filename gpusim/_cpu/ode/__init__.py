"""Solves a program's ODE with SciPy, on the program's own compiled routines."""
