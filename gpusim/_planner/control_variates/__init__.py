"""The weights and coefficients of `_program/instruments/martingale.py`."""
