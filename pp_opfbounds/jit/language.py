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
"""In a kernel, like a float. Outside, an array; as an argument, one float may stand for all lanes."""
Lanes: TypeAlias = Annotated[NDArray[np.float64], "per lane"]
"""Shape (entries, lanes). A kernel indexes the entries alone. `Floats` are shared by all lanes, and only read."""
ComplexLanes: TypeAlias = Annotated[NDArray[np.complex128], "per lane"]
"""The same for complex numbers. Their layout with several lanes is the compiler's, so only kernels may look inside."""

_CACHE_LINE = 64
_BUFFER = ctypes.c_char * 0


class Kind(IntEnum):
    NOTHING = auto()
    TRUTH = auto()
    MASK = auto()
    """A truth per lane."""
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
    """Base of frozen dataclasses that kernels take as one argument: integers, arrays, records and tuples of those."""

    @cached_property
    def lanes(self) -> int:
        return max(lanes_of(getattr(self, name), kind) for name, kind in fields_of(self).items())

    @cached_property
    def _words(self) -> list[Any]:
        return [passer(kind, self.lanes)(getattr(self, name)) for name, kind in fields_of(self).items()]

    @cached_property
    def table(self) -> Any:
        """What compiled code gets: a word for each field."""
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
    """Of a record, or of its class."""
    record_class: Any = record if inspect.isclass(record) else type(record)
    return _fields(record_class)


@cache
def _fields(record_class: Any) -> dict[str, Type]:
    return {field.name: type_of(field.type) for field in dataclasses.fields(record_class)}


def lanes_of(value: Any, kind: Type) -> int:
    """Zero for what all lanes share."""
    if isinstance(kind, Several):
        return max((each.lanes for each in value), default=0)
    if not isinstance(kind, Kind):
        return int(value.lanes)
    return value.shape[1] if kind in PER_LANE and value.ndim == 2 else 0


@cache
def passer(kind: Type, lanes: int) -> Callable[[Any], Any]:
    """Gives an integer itself, and anything else by its address. Compiled code checks nothing, so this does."""
    dtype, shape = np.dtype(_DTYPES.get(kind)), (lanes,) if kind in PER_LANE else ()

    def record(value: Any) -> int:
        if not isinstance(value, kind) or value.lanes not in (0, lanes):
            raise TypeError(f"expected {kind} with {lanes} lanes")
        return ctypes.addressof(value.table)

    def several(values: Any) -> Any:
        return (ctypes.c_int64 * len(values))(*map(passer(kind.record, lanes), values))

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
    """Aligned, since a vector that straddles two cache lines takes twice as long to load."""
    size = int(entries) * lanes * np.dtype(dtype).itemsize
    memory = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE
    return memory[start : start + size].view(dtype).reshape(entries, lanes)


def independent(count: int) -> range:
    """For a loop whose iterations do not depend on each other or on their order, and so can be one vector."""
    return range(count)


def where(condition: Any, then: T, otherwise: T) -> T:
    return then if condition else otherwise


def anywhere(condition: Any) -> bool:
    """Whether it holds in any lane."""
    return bool(condition)


def on_threads(count: int, work: Callable[..., None], *arguments: Any) -> None:
    """`work(thread, *arguments)` for each thread, all at once. The parts must not write where another looks."""
    for thread in range(count):
        work(thread, *arguments)


def in_one_lane() -> bool:
    """Only then do the arrays have the layout that BLAS expects."""
    return True


sqrt: Callable[[Real], Real] = np.sqrt
