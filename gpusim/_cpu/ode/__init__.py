"""Solves a program's ODE with SciPy, on the program's own compiled routines.

From the outside in:

    state.py      a batch. Each of its lanes is one solution, such as that of one point of a sweep.
    stack.py      some lanes as one system of equations, and the calls of `tasks.py`, which is the compiled side
    solving.py    takes a stack from stop to stop (an output, or a change that is known in advance), leg by leg
    legs.py       a leg is what one solver takes, from its first step on: its length and its tolerances
    scanning.py   goes through each step of a leg, where events or peaks may lie between stops
    crossings.py  finds those, as zeros and maxima of the gauges

A gauge is what other solvers call an event function. `gpusim/_program/ode/equations.py` says how the ODE is given.
"""
