"""The CPU back end: a path in each lane of a vector."""
