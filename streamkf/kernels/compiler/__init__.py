"""How kernels are compiled, and the types that they use. Only this package knows Numba."""
