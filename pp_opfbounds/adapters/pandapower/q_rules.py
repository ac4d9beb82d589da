"""The Q at which a `DERController` comes to rest, as a curve. All powers here are shares of the plant's `sn_mva`.

pandapower's own models and areas give the values. Only the places of their corners are read from their attributes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pp_opfbounds.arrays import Floats
from pp_opfbounds.errors import InputError
from pp_opfbounds.problem.curves import Curves

_PACKAGE = "pandapower.control.controller.DERController"
_SAMPLES = np.array([[0.25], [0.5], [0.75]])
"""A piece is sampled at these shares of its width, since a rule may jump at its ends."""
_SAME = 1e-10
"""Values that agree to this are equal, but for rounding."""
_HIGHEST_VM = 2.0
"""pandapower's areas take no higher voltage."""
_MOST_P = 1e3
"""This stands for no limit on P."""


@dataclass(frozen=True)
class QRule:
    """A rule takes the Q of its model, or else a constant, and holds that within its area and within `cap`."""

    model: Any
    area: Any = None
    cap: float = np.inf

    def __post_init__(self) -> None:
        curves = [value for name, value in getattr(self.model, "__dict__", {}).items() if name.endswith("curve")]
        for part in (self.model, *curves, self.area, *self._areas):
            if isinstance(part, str):
                raise InputError("its Q model or area is mere text, which is all that pandapower saves. Set it anew")
            if not (part is None or isinstance(part, float) or type(part).__module__.startswith(_PACKAGE)):
                raise InputError(f"its {type(part).__name__} is none of pandapower's Q models and areas")
        if getattr(self._areas[0], "linear_factor_ind", 0.0) > 0:
            raise InputError("with a min_q_pu above -0.1, pandapower lets Q stay outside its area")

    @property
    def _areas(self) -> tuple[Any, Any]:
        """The area over P, and that over the voltage."""
        if hasattr(self.area, "pq_area"):
            return self.area.pq_area, self.area.qv_area
        return (None, self.area) if type(self.area).__name__.startswith("QV") else (self.area, None)

    @property
    def has_voltage_area(self) -> bool:
        return self._areas[1] is not None

    def of_voltage(self, p: float) -> Curves:
        """Return Q over the voltage, at this P."""
        return _pieces(self._vm_edges(p), lambda vm: self._rest(p, vm)[None].repeat(2, 0))

    def of_one(self, p_range: Floats, vm_range: Floats) -> tuple[bool, Curves]:
        """Return whether Q follows the voltage, rather than P, within these ranges; and its curve over that."""
        lowest, highest = np.minimum(p_range, _MOST_P).tolist()
        if lowest == highest:
            return True, self.of_voltage(lowest)
        of_p = self._p_edges(lowest, highest, vm_range.mean())
        p, vm = _inside(of_p), _inside(np.unique(self._vm_edges(highest).clip(*vm_range)))
        q = self._rest(p[:, None], vm)
        if np.ptp(q, axis=0).max() <= _SAME:
            return True, self.of_voltage((of_p[-2] + of_p[-1]) / 2)
        if np.ptp(q, axis=1).max() <= _SAME:
            return False, _pieces(of_p, lambda p: self._rest(p, vm[len(vm) // 2])[None].repeat(2, 0))
        raise InputError(
            "its Q depends on both the voltage and a P that is to be chosen, which is not modelled. "
            "Narrow the range of P to where the area is level, or take the area out"
        )

    def areas(self, p_range: Floats) -> list[tuple[bool, Curves]]:
        """Return the room for a Q that no model sets, in the form of `of_one`."""
        if not getattr(self.area, "raise_merge_overlap", True):
            raise InputError("an area with raise_merge_overlap=False needs a q_model or a fixed Q")
        of_p, of_vm = self._areas
        edges = self._p_edges(0.0, min(p_range[1], _MOST_P) + 1.0, 1.0), self._vm_edges(1.0)
        return [
            *([(False, _pieces(edges[0], lambda p: self._parts(p, 1.0)[1:3]))] if of_p else []),
            *([(True, _pieces(edges[1], lambda vm: self._parts(1.0, vm)[3:5]))] if of_vm else []),
        ]

    def _parts(self, p: Any, vm: Any) -> Floats:
        """Return the model's Q, then the least and the most Q: by P, by the voltage, and by the cap."""
        p, vm = np.broadcast_arrays(np.asarray(p, float), vm)
        parts = np.empty((7, p.size))
        parts[1:] = np.array([-np.inf, np.inf, -np.inf, np.inf, -self.cap, self.cap])[:, None]
        flat_p, flat_vm = p.flatten(), vm.flatten()
        try:
            parts[0] = self.model if isinstance(self.model, float) else self.model.step(vm_pu=flat_vm, p_pu=flat_p)
            for first, area, at in zip((1, 3), self._areas, (flat_p, flat_vm), strict=True):
                if area is not None:
                    _, distinct, back = np.unique(at, return_index=True, return_inverse=True)
                    room = area.q_flexibility(flat_p[distinct], np.minimum(flat_vm[distinct], _HIGHEST_VM))
                    parts[first : first + 2] = np.asarray(room, float)[back].T
        except (ArithmeticError, AssertionError, AttributeError, NotImplementedError, TypeError, ValueError) as error:
            raise InputError(f"its Q model or area fails in pandapower ({type(error).__name__}: {error})") from error
        return parts.reshape(7, *p.shape)

    def _rest(self, p: Any, vm: Any) -> Floats:
        """Return the Q at rest, or NaN where pandapower raises an error since the two areas leave no room."""
        wanted, *ends = self._parts(p, vm)
        lower, upper = np.maximum(ends[0], ends[2]), np.minimum(ends[1], ends[3])
        between = np.nan if getattr(self.area, "raise_merge_overlap", True) else (lower + upper) / 2
        return np.where(lower > upper, between, wanted.clip(lower, upper)).clip(-self.cap, self.cap)

    def _vm_edges(self, p: float) -> Floats:
        area = self._areas[1]
        corners = self._corners("vm_points_pu", "min_vm_points_pu", "max_vm_points_pu")
        if hasattr(area, "delta_vm_pu"):
            corners += [area.min_vm_pu, area.min_vm_pu + area.delta_vm_pu]
            corners += [area.max_vm_pu, area.max_vm_pu - area.delta_vm_pu]
        edges = np.unique(np.r_[0.0, corners, max([_HIGHEST_VM, *corners]) + 1].clip(0.0))
        return _with_crossings(edges, lambda vm: self._parts(p, vm))

    def _p_edges(self, lowest: float, highest: float, vm: float) -> Floats:
        edges = np.unique(np.r_[lowest, self._corners("p_points_pu"), highest].clip(lowest, highest))
        return _with_crossings(edges, lambda p: self._parts(p, vm))

    def _corners(self, *names: str) -> list[float]:
        owners = (*getattr(self.model, "__dict__", {}).values(), *self._areas)
        return [float(point) for owner in owners for name in names for point in getattr(owner, name, ())]


def _inside(edges: Floats) -> Floats:
    """Return points just inside both ends of each piece, or the one edge if there is no piece."""
    return (edges[:-1] + np.diff(edges) * [[1e-7], [1 - 1e-7]]).T.ravel() if len(edges) > 1 else edges


@np.errstate(invalid="ignore")
def _lines(edges: Floats, values_at: Callable[[Floats], Floats]) -> tuple[Floats, Floats]:
    """Return the slopes and the intercepts, in shape (values, pieces), of values that are straight between edges."""
    x = edges[:-1] + np.diff(edges) * _SAMPLES
    first, middle, last = np.moveaxis(values_at(x), 1, 0)
    if (abs((first + last) / 2 - middle) > _SAME * np.maximum(abs(middle), 1.0)).any():
        raise InputError(
            "its Q is not piecewise linear in the voltage, or in a P that is to be chosen, which is not modelled. "
            "A QModelQVCurve is, and so is any cos(phi) curve over a fixed P"
        )
    slope = (last - first) / (x[2] - x[0])
    return slope, middle - slope * x[1]


@np.errstate(divide="ignore", invalid="ignore")
def _with_crossings(edges: Floats, parts_at: Callable[[Floats], Floats]) -> Floats:
    slope, intercept = _lines(edges, parts_at)
    x = (intercept[:, None] - intercept) / (slope - slope[:, None])
    edges = np.unique(np.r_[edges, x[(x > edges[:-1] + _SAME) & (x < edges[1:] - _SAME)]])
    return edges[np.r_[True, np.diff(edges) > _SAME]]


@np.errstate(invalid="ignore")
def _pieces(edges: Floats, ends_at: Callable[[Floats], Floats]) -> Curves:
    """Return the curve between the least and the most Q, with one piece for each straight stretch."""
    slope, intercept = (each.T for each in _lines(edges, ends_at))
    lines = np.c_[slope, intercept]
    first = np.flatnonzero(np.r_[True, ~(abs(np.diff(lines, axis=0)) <= _SAME).all(axis=1)])
    ends = np.r_[-np.inf, edges[first[1:]], np.inf]
    none = np.zeros(len(first), np.intp)
    return Curves(none, none, ends[:-1], ends[1:], slope[first], intercept[first])[
        np.isfinite(lines[first]).all(axis=1)
    ]
