"""The deterministic limit of a model with no waits, as an ordinary differential equation."""
