"""Telling problems apart by their own numbers, whatever input they came from."""

import hashlib
import math
from collections.abc import Iterator
from dataclasses import fields, is_dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pp_opfbounds.problem.case import Branches, Buses, Case
from pp_opfbounds.problem.rows import Sums

_ROUNDING = 1e-8
"""Checksums this close count as equal. Saving and loading a net, or another processor, moves them by less."""
_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2


class Identity(NamedTuple):
    """An identity tells whether two sets of arrays are the same: exactly, or but for rounding."""

    digest: str
    """A hash that changes with the last bit of any number."""
    checksums: tuple[float, ...]
    """A weighted sum of each array, which rounding moves only slightly."""

    @classmethod
    def of(cls, *values: Any) -> "Identity":
        """Return the identity of arrays, numbers, words and dataclasses of those, such as a `Case`."""
        digest, checksums = hashlib.sha256(), []
        for given in arrays_in(*values):
            array = np.array([given.real, given.imag]) if np.iscomplexobj(given) else given.astype(float)
            canonical = np.where(np.isnan(array), np.nan, array + 0.0)  # one NaN and one zero
            digest.update(repr(array.shape).encode() + canonical.astype("<f8").tobytes())
            checksums.append(_checksum(array.ravel()))
        return cls(digest.hexdigest(), tuple(checksums))

    def is_close_to(self, other: "Identity") -> bool:
        ours, theirs = self.checksums, other.checksums
        return len(ours) == len(theirs) and np.allclose(ours, theirs, rtol=0.0, atol=_ROUNDING)


def arrays_in(*values: Any) -> Iterator[np.ndarray]:
    """Yield every array or number within dataclasses and tuples, and each word as its bytes."""
    for value in values:
        if isinstance(value, Case):
            yield from arrays_in(value.base_mva, *value.parts.values(), value.flow_limit)
        elif is_dataclass(value):
            yield from arrays_in(*_fields_in_use(value))
        elif isinstance(value, tuple):
            yield from arrays_in(*value)
        else:
            yield np.array(list(value.encode())) if isinstance(value, str) else np.atleast_1d(value)


def _fields_in_use(value: Any) -> list[Any]:
    """Return a dataclass's fields in their simplest form. Checkpoints hold hashes of those."""
    if isinstance(value, Branches) and value.has_one_rating.all():
        value = replace(value, rating=value.rating[:, 0])
    unused = "current_demand" if isinstance(value, Buses) and not value.current_demand.any() else ""
    unused = "pieces" if isinstance(value, Sums) and not value.pieces else unused
    return [getattr(value, field.name) for field in fields(value) if field.name != unused]


def _checksum(values: np.ndarray) -> float:
    """Return a weighted sum of the values. Checkpoints hold it, so its numbers must not change.

    `arcsinh` keeps a huge number from hiding the others, and the weights tell positions apart.
    """
    sizes = np.nan_to_num(np.arcsinh(values), nan=-41.0, posinf=43.0, neginf=-43.0)
    return math.fsum(sizes * (1 + np.arange(len(values)) * _GOLDEN_RATIO % 1))
