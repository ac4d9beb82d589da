"""The types and functions that kernels use, as they behave in plain Python."""

import ctypes
import dataclasses
import inspect
from collections.abc import Callable
from enum import IntEnum, auto
from functools import cache, cached_property
from typing import Annotated, Any, NamedTuple, TypeAlias, TypeVar, get_args, get_origin

import numpy as np
from numpy.typing import NDArray

from pp_opfbounds.arrays import Floats, Ints

T = TypeVar("T")

Real: TypeAlias = Annotated[Any, "one number per lane"]
"""One number per lane: a float within a kernel, and an array outside. As an argument, one float may serve all lanes."""
Lanes: TypeAlias = Annotated[NDArray[np.float64], "per lane"]
"""An array of shape (entries, lanes). A kernel indexes the entries alone. `Floats` are shared by all lanes, and only
read."""
ComplexLanes: TypeAlias = Annotated[NDArray[np.complex128], "per lane"]
"""`Lanes` of complex numbers. Their layout with several lanes is the compiler's, so only kernels may look inside."""

_CACHE_LINE = 64
_BUFFER = ctypes.c_char * 0


class Kind(IntEnum):
    """The type of a value in a kernel, other than a record."""

    NOTHING = auto()
    TRUTH = auto()
    MASK = auto()
    """A truth value for each lane."""
    INT = auto()
    REAL = auto()
    COMPLEX = auto()
    INTS = auto()
    FLOATS = auto()
    LANES = auto()
    COMPLEX_LANES = auto()


_KINDS = {
    None: Kind.NOTHING,
    int: Kind.INT,
    Real: Kind.REAL,
    complex: Kind.COMPLEX,
    Ints: Kind.INTS,
    Floats: Kind.FLOATS,
    Lanes: Kind.LANES,
    ComplexLanes: Kind.COMPLEX_LANES,
}
_DTYPES = {Kind.INTS: np.int64, Kind.FLOATS: np.float64, Kind.LANES: np.float64, Kind.COMPLEX_LANES: np.complex128}
PER_LANE = (Kind.LANES, Kind.COMPLEX_LANES)


class Record:
    """A base for frozen dataclasses that a kernel takes as one argument.

    Their fields are integers, arrays, records and tuples of records.
    """

    @cached_property
    def lanes(self) -> int:
        return max(lanes_of(getattr(self, name), kind) for name, kind in fields_of(self).items())

    @cached_property
    def _words(self) -> list[Any]:
        return [marshaller(kind, self.lanes)(getattr(self, name)) for name, kind in fields_of(self).items()]

    @cached_property
    def table(self) -> Any:
        """The record as compiled code gets it: a 64-bit word for each field."""
        words = [word if isinstance(word, int) else ctypes.addressof(word) for word in self._words]
        return (ctypes.c_int64 * len(words))(*words)


class Several(NamedTuple):
    """The type `tuple[record, ...]`."""

    record: Any


Type: TypeAlias = Any
"""A `Kind`, a class of records, or `Several`."""


def type_of(annotation: Any) -> Type:
    if get_origin(annotation) is tuple:
        return Several(get_args(annotation)[0])
    return annotation if inspect.isclass(annotation) and issubclass(annotation, Record) else _KINDS[annotation]


def fields_of(record: Any) -> dict[str, Type]:
    """Return the type of each field of a record, or of a class of records."""
    record_class: Any = record if inspect.isclass(record) else type(record)
    return _fields(record_class)


@cache
def _fields(record_class: Any) -> dict[str, Type]:
    return {field.name: type_of(field.type) for field in dataclasses.fields(record_class)}


def lanes_of(value: Any, kind: Type) -> int:
    """Return a value's number of lanes, or zero if all lanes share it."""
    if isinstance(kind, Several):
        return max((each.lanes for each in value), default=0)
    if not isinstance(kind, Kind):
        return int(value.lanes)
    return value.shape[1] if kind in PER_LANE and value.ndim == 2 else 0


@cache
def marshaller(kind: Type, lanes: int) -> Callable[[Any], Any]:
    """Return a function that turns an argument into what compiled code takes: an integer, or else an address.

    It also checks the type and the shape, which compiled code does not.
    """
    dtype, shape = np.dtype(_DTYPES.get(kind)), (lanes,) if kind in PER_LANE else ()

    def record(value: Any) -> int:
        if not isinstance(value, kind) or value.lanes not in (0, lanes):
            raise TypeError(f"expected {kind} with {lanes} lanes")
        return ctypes.addressof(value.table)

    def several(values: Any) -> Any:
        return (ctypes.c_int64 * len(values))(*map(marshaller(kind.record, lanes), values))

    def real(value: Any) -> Any:
        if type(value) is not np.ndarray or value.shape != (lanes,):
            return (ctypes.c_double * lanes)(*[value] * lanes)
        return _BUFFER.from_buffer(np.ascontiguousarray(value, float).data)

    def array(value: Any) -> Any:
        if value.dtype != dtype or value.shape[1:] != shape:
            raise TypeError(f"expected an array of {dtype} and shape {(-1, *shape)}, got {value.dtype} {value.shape}")
        return _BUFFER.from_buffer(value)

    if isinstance(kind, Kind):
        return int if kind is Kind.INT else real if kind is Kind.REAL else array
    return several if isinstance(kind, Several) else record


def lane_zeros(entries: int, lanes: int, dtype: type = float) -> Any:
    """Return zeros of shape (entries, lanes).

    They are aligned, since a vector that straddles two cache lines takes twice as long to load.
    """
    size = int(entries) * lanes * np.dtype(dtype).itemsize
    memory = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE
    return memory[start : start + size].view(dtype).reshape(entries, lanes)


def independent(count: int) -> range:
    """Return the range of a loop whose iterations do not depend on each other, and so may be vectorised."""
    return range(count)


def where(condition: Any, then: T, otherwise: T) -> T:
    """Choose between two values, lane by lane."""
    return then if condition else otherwise


def anywhere(condition: Any) -> bool:
    """Return whether the condition holds in any lane."""
    return bool(condition)


def on_threads(count: int, work: Callable[..., None], *arguments: Any) -> None:
    """Run `work(thread, *arguments)` on `count` threads at once. No thread may write where another reads or writes."""
    for thread in range(count):
        work(thread, *arguments)


def in_one_lane() -> bool:
    """Return whether the kernel runs in a single lane. Only then do arrays have the layout that BLAS expects."""
    return True


sqrt: Callable[[Real], Real] = np.sqrt
