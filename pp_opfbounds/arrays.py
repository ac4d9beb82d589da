"""The array types that every layer uses."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Ints = NDArray[np.intp]
Bools = NDArray[np.bool_]
Numbers = NDArray[Any]
"""Real or complex."""


def pair_keys(first: Ints, second: Ints, width: int) -> Ints:
    """A number for each pair, which sorts as the pairs do. Every `second` is below `width`.

    NumPy 1 on Windows counts in 32 bits unless told otherwise, and such a product would overflow in silence.
    """
    return first.astype(np.intp, copy=False) * width + second
