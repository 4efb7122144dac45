"""The CUDA back end: the kernels in `kernels/`, specialised to a model and launched through CuPy."""
