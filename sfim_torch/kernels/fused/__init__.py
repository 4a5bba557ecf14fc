"""The CPU backend: vectorized Numba kernels with analytic backward passes."""
