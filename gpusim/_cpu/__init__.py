"""The numba back end: a path in each SIMD lane."""
