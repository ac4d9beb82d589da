"""Compiled kernels against the same source run as Python."""

import sys
from dataclasses import dataclass

import numpy as np
import pytest

from pp_opfbounds.arrays import Floats, Ints
from pp_opfbounds.jit import (
    ComplexLanes,
    Lanes,
    Real,
    Record,
    anywhere,
    cache,
    can_compile,
    independent,
    kernel,
    lane_zeros,
    machine,
    on_threads,
    sqrt,
    where,
)

pytestmark = pytest.mark.skipif(not can_compile(), reason="needs llvmlite")

HALF = 0.5


@dataclass(frozen=True, eq=False)
class Part(Record):
    first: int
    last: int


@dataclass(frozen=True, eq=False)
class Table(Record):
    parts: tuple[Part, ...]
    index: Ints
    weight: Floats
    values: Lanes
    room: ComplexLanes

    @kernel
    def fill(self, thread: int, x: Lanes, scale: Real) -> None:
        part = self.parts[thread]
        own = self.values[part.first :]
        for i in independent(part.last - part.first):
            own[i] = scale * x[self.index[part.first + i]] - self.weight[part.first + i] / 3

    @kernel
    def everything(self, count: int, x: Lanes, scale: Real) -> Real:
        on_threads(3, self.fill, x, scale)
        total = 0.0
        for i in range(count - 1, -1, -2):
            a, b = self.values[i], x[i // 2 + i % 3]
            a, b = b, -a
            self.room[i] = (complex(a, b) * complex(b, 2).conjugate() + 1j) / 4 - HALF * a
            if (i > 2 and self.index[i] != 1) or not i < 2:
                total += self.room[i].real * self.room[i].imag
            else:
                total -= sqrt(abs(a))
            total += where(((a < b) & (b > 0)) | (a >= 1), max(a, 0), min(b, i))
        while anywhere(abs(total) > 1e-3):
            total = where(abs(total) > 1e-3, halved(total, 2), total)
        return total


@kernel
def halved(value: Real, times: int) -> Real:
    if times == 0:
        return value
    return halved(value / 2, times - 1)


def outcome(x, scale):
    count, lanes = x.shape
    rng = np.random.default_rng(0)
    parts = (Part(0, 3), Part(3, 3), Part(3, count))
    table = Table(
        parts,
        rng.permutation(count),
        rng.normal(size=count),
        lane_zeros(count, lanes),
        lane_zeros(count, lanes, complex),
    )
    return np.vstack([table.everything(count, np.ascontiguousarray(x), scale), table.values])


@pytest.mark.parametrize("lanes", [1, 8])
def test_each_lane_computes_what_python_does(monkeypatch, lanes):
    rng = np.random.default_rng(lanes)
    x, scale = rng.normal(size=(23, lanes)), rng.normal(size=lanes)
    compiled = outcome(x, scale)
    monkeypatch.setattr(machine, "can_compile", lambda: False)
    interpreted = np.hstack([outcome(x[:, [lane]], scale[lane]) for lane in range(lanes)])
    assert compiled[0].all()
    np.testing.assert_allclose(compiled, interpreted, rtol=1e-11)


@kernel
def first_sum(x: Lanes, y: Lanes) -> Real:
    return x[0] + y[0]


@pytest.mark.parametrize(
    "wrong", [np.zeros((2, 8), np.float32), np.zeros((2, 4)), np.zeros(16), np.zeros((4, 8))[::2]], ids=str
)
def test_an_array_of_another_layout_never_reaches_compiled_code(wrong):
    with pytest.raises(TypeError):
        first_sum(lane_zeros(2, 8), wrong)


@kernel
def branches_on_a_real(x: Lanes) -> None:
    if x[0] > 0:
        x[0] = 0.0


@kernel
def writes_what_is_shared(x: Floats) -> None:
    x[0] = 1.0


@kernel
def changes_a_type(x: Lanes) -> None:
    total = 0
    total += x[0]


@pytest.mark.parametrize(
    ("function", "argument", "line"),
    [
        (branches_on_a_real, lane_zeros(1, 1), "if x[0] > 0"),
        (writes_what_is_shared, np.zeros(1), "x[0] = 1.0"),
        (changes_a_type, lane_zeros(1, 1), "total += x[0]"),
    ],
)
def test_what_lies_outside_the_subset_is_refused_with_its_line(function, argument, line):
    with pytest.raises(SyntaxError, match="a kernel cannot") as error:
        function(argument)
    with open(error.value.filename, encoding="utf-8") as file:
        assert line in file.readlines()[error.value.lineno - 1]


def test_machine_code_is_made_once_and_again_when_damaged_or_stale(monkeypatch, tmp_path):
    made = []

    def fetch():
        return cache.remembered(cache.__file__, "example", lambda: made.append(1) or b"one\ntwo")

    monkeypatch.setattr(sys, "pycache_prefix", str(tmp_path))
    assert (fetch(), fetch(), len(made)) == (b"one\ntwo", b"one\ntwo", 1)
    (file,) = (path for path in tmp_path.rglob("*") if path.is_file())
    file.write_bytes(file.read_bytes()[:-1])
    assert (fetch(), len(made)) == (b"one\ntwo", 2)
    monkeypatch.setattr(cache, "_SOURCES", "upgraded")
    assert (fetch(), fetch(), len(made)) == (b"one\ntwo", b"one\ntwo", 3)
    monkeypatch.setattr(sys, "pycache_prefix", str(file))  # no folder can be made there
    assert (fetch(), len(made)) == (b"one\ntwo", 4)
