"""The decorator `kernel`, and the passage of arguments from Python to compiled code."""

import ctypes
import dataclasses
import functools
import linecache
import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

from pp_opfbounds.errors import in_brief
from pp_opfbounds.jit import machine, threads
from pp_opfbounds.jit.blas import ROUTINES
from pp_opfbounds.jit.cache import remembered
from pp_opfbounds.jit.language import PER_LANE, Kind, Several, Type, fields_of, lanes_of, marshaller
from pp_opfbounds.jit.translate import ENTRY, signature, translate

F = TypeVar("F", bound=Callable[..., Any])

_COMPILING = threading.Lock()
"""Only one thread compiles at a time, since LLVM's context is not safe for threads."""
_FAILURES: list[str] = []


def obstacle() -> str | None:
    """Return why this process should not count on compiled kernels, or None if no reason is known."""
    return machine.why_unavailable() or next(iter(_FAILURES), None)


def distrust(reason: str) -> None:
    """Record a reason not to use compiled kernels, which `obstacle` then returns.

    Kernels that are compiled stay so, since another thread may be in the middle of a solve.
    """
    _FAILURES.append(reason)


def kernel(function: F) -> F:
    """Compile a function, or a method of a `Record`, for as many lanes as its arguments have. It releases the GIL.

    If LLVM fails, that becomes the `obstacle`, and the function runs as Python, which can do only one lane.
    """
    # Read now, since the file may have been upgraded by the time of the first call.
    function.source_lines = linecache.getlines(function.__code__.co_filename)  # type: ignore[attr-defined]
    is_method = function.__code__.co_varnames[0] == "self"
    versions: dict[tuple[Any, int], Callable[..., Any]] = {}
    leaders: dict[Any, tuple[int, Type]] = {}
    """For each class of `self`, the position and type of the argument that tells the number of lanes."""

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        owner: Any = type(arguments[0]) if is_method else None
        if not machine.can_compile():
            return _interpret(function, owner, arguments)
        if owner not in leaders:
            leaders[owner] = max(
                enumerate(signature(function, owner)[0]), key=lambda a: lanes_of(arguments[a[0]], a[1])
            )
        place, kind = leaders[owner]
        key = owner, lanes_of(arguments[place], kind) or 1
        if key not in versions:
            with _COMPILING:
                versions[key] = versions.get(key) or _version(function, *key)
        return versions[key](*arguments)

    return cast(F, call)


def _version(function: Callable[..., Any], owner: Any, lanes: int) -> Callable[..., Any]:
    """Return the kernel compiled for this many lanes or, if compiling has failed, as Python."""
    try:
        if not _FAILURES:  # an LLVM that has crashed is best left alone
            return _compile(function, owner, lanes)
    except SyntaxError:  # the kernel's own fault
        raise
    except Exception as error:
        distrust(f"its kernels do not compile: {in_brief(error)}")
    return lambda *arguments: _interpret(function, owner, arguments)


def _compile(function: Callable[..., Any], owner: Any, lanes: int) -> Callable[..., Any]:
    kinds, result = signature(function, owner)
    name = f"{owner.__name__ if owner else ''}-{function.__name__}-{lanes}"
    binary = remembered(
        function.__code__.co_filename,
        name,
        lambda: machine.assemble(translate(function, owner, lanes), machine.this_processor()),
    )
    address = machine.load(binary, ENTRY, {routine.symbol: routine.address for routine in ROUTINES} | threads.symbols())
    words = [ctypes.c_int64 if kind is Kind.INT else ctypes.c_void_p for kind in (result, *kinds)]
    code = ctypes.CFUNCTYPE(ctypes.c_int64, *words)(address)
    marshallers, marshal_result = [marshaller(kind, lanes) for kind in kinds], marshaller(Kind.REAL, lanes)

    def run(*arguments: Any) -> Any:
        passed = [convert(value) for convert, value in zip(marshallers, arguments, strict=True)]
        if result is not Kind.REAL:
            return code(0, *passed)
        code(marshal_result(per_lane := np.empty(lanes)), *passed)
        return per_lane

    return run


def _interpret(function: Callable[..., Any], owner: Any, arguments: tuple[Any, ...]) -> Any:
    """Run a kernel as Python, on arguments of one lane."""
    kinds, result = signature(function, owner)
    if not any(map(lanes_of, arguments, kinds)):
        return function(*arguments)
    with np.errstate(all="ignore"):
        value = function(*map(_without_lanes, arguments, kinds))
    return np.array([value]) if result is Kind.REAL else value


def _without_lanes(value: Any, kind: Type) -> Any:
    """Return a view of an argument of one lane, without the axis of lanes."""
    if kind is Kind.REAL:
        return np.float64(np.ravel(value)[0])
    if not lanes_of(value, kind):
        return value
    if isinstance(kind, Several):
        return tuple(_without_lanes(each, kind.record) for each in value)
    if kind in PER_LANE:
        return value.reshape(len(value))
    fields = fields_of(value).items()
    return dataclasses.replace(value, **{name: _without_lanes(getattr(value, name), each) for name, each in fields})
