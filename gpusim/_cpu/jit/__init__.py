"""From routines and loops to machine code that can be called."""
