"""Compiled arithmetic. Nothing here allocates, raises or does I/O. `advance.py` is the place to start reading.

Each part of a filter's memory is declared in the module that owns it. Vectors are rows, and a name that ends in `t` is
a transpose: x(t+1) = A x + L e is computed as x At + e Lt.
"""
