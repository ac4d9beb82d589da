"""The array types that every layer uses, and the ways of indexing that several share."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Ints = NDArray[np.intp]
Bools = NDArray[np.bool_]
Numbers = NDArray[Any]
"""An array of real or complex numbers."""


class FrozenArrays:
    """A base for frozen dataclasses whose arrays are read-only copies, and so safe to share."""

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray) and value.flags.writeable:
                value = value.copy()
                value.flags.writeable = False
                object.__setattr__(self, name, value)


def expand_ranges(starts: Ints, lengths: Ints) -> tuple[Ints, Ints]:
    """Return all members of the ranges in order, and the number of the range that each is in."""
    which = np.repeat(np.arange(len(lengths), dtype=np.intp), lengths)
    return np.arange(len(which), dtype=np.intp) + (starts - np.cumsum(lengths) + lengths)[which], which


def members_of(group: Ints, count: int, chosen: Ints) -> tuple[Ints, Ints]:
    """Return the members of the chosen among `count` groups, and for each the place of its group among those."""
    sizes = np.bincount(group, minlength=count)
    members, which = expand_ranges((np.cumsum(sizes) - sizes)[chosen], sizes[chosen])
    return np.argsort(group, kind="stable")[members], which


def pair_keys(first: Ints, second: Ints, width: int) -> Ints:
    """Return a number for each pair, which sorts as the pairs do. Every `second` must be below `width`.

    NumPy 1 on Windows counts in 32 bits unless told otherwise, and such a product would overflow in silence.
    """
    return first.astype(np.intp, copy=False) * width + second
