"""The C library, for compiled loops over bytes. Addresses and sizes are plain words."""

import numpy as np
from numba import types
from numpy.typing import NDArray

Bytes = NDArray[np.uint8]

INT, WORD, BYTES = types.intc, types.intp, types.Array(types.uint8, 1, "C")
memcpy = types.ExternalFunction("memcpy", WORD(WORD, WORD, WORD))
memchr = types.ExternalFunction("memchr", WORD(WORD, INT, WORD))
