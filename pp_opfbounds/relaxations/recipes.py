"""From a relaxation's name to the parts that make it."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias

from pp_opfbounds.errors import InputError
from pp_opfbounds.problem.cliques import Cover
from pp_opfbounds.problem.limits import Limits
from pp_opfbounds.problem.network import Network
from pp_opfbounds.relaxations.arctan import add_arctan
from pp_opfbounds.relaxations.current import add_current_limits
from pp_opfbounds.relaxations.cycle_hulls import add_bilinear_cycles, add_semidefinite_cycles
from pp_opfbounds.relaxations.improved_qc import add_trilinear, add_voltage_differences
from pp_opfbounds.relaxations.lnc import add_lnc, add_product_floor
from pp_opfbounds.relaxations.model import Model
from pp_opfbounds.relaxations.qc import add_qc

Part: TypeAlias = Callable[[Model], Any]
"""A function that adds variables and rows to a model."""
Hull: TypeAlias = Callable[[Model, Cover], None]

PARTS: dict[str, Part] = {
    "qc": add_qc,
    "lnc": add_lnc,
    "arctan": add_arctan,
    "trilinear": add_trilinear,
    "dv": add_voltage_differences,
    "current": add_current_limits,
}
HULLS: dict[str, Hull] = {"cycles": add_bilinear_cycles, "sdpcuts": add_semidefinite_cycles}
"""The parts that enter as cuts, separated from a second model."""

_BASES = {
    "soc": (),
    "qc": ("qc",),
    "sdp": (),
    "socpa": ("arctan",),
    "s34a": ("arctan", "cycles"),
    "ssdp": ("sdpcuts",),
    "iqc": ("qc", "lnc", "arctan", "trilinear", "dv"),
}
"""The parts that each base name brings."""
_WITH_LOCAL_BOUNDS = ("socpa", "s34a")


@dataclass(frozen=True)
class Recipe:
    """What a relaxation's name asks for."""

    name: str
    parts: tuple[Part, ...]
    hulls: tuple[Hull, ...]
    semidefinite: bool
    local_bounds: bool
    """Whether bounds from neighbourhoods come first."""
    tightening: str
    """The suffix that asks for tightening: "n", "b", or "" for none."""

    @property
    def is_provable(self) -> bool:
        """Whether proof files have rules for all that it does."""
        has_facts = {*self.parts} <= {add_lnc, add_current_limits, add_product_floor}
        return has_facts and not (self.hulls or self.local_bounds or self.tightening)

    @property
    def tightening_parts(self) -> tuple[Part, ...]:
        """The parts to tighten over. A semidefinite model is too slow for that, so plain QC serves, as in its paper."""
        return (add_qc,) if self.semidefinite else self.parts


def parse(name: str) -> Recipe:
    """Return the recipe of a name such as "sdp-n+qc+lnc", or raise an `InputError` that lists the names."""
    spelled = re.sub(r"\s", "", name).lower() if isinstance(name, str) else ""
    head, *extras = spelled.split("+")
    base, dash, tightening = head.partition("-")
    if base not in _BASES or (dash and tightening not in ("n", "b")) or not {*extras} <= {*PARTS, *HULLS}:
        raise InputError(
            f"Unknown relaxation {name!r}. Use 'auto', or one of {', '.join(_BASES)}; then -n or -b for tightening "
            f"if you want it; then any of +{', +'.join([*PARTS, *HULLS])}. For example: 'sdp-n+qc+lnc'."
        )
    names = {*_BASES[base], *extras}
    parts = [part for key, part in PARTS.items() if key in names]
    if not names & {"qc", "lnc"}:
        parts.append(add_product_floor)
    hulls = tuple(hull for key, hull in HULLS.items() if key in names)
    return Recipe(spelled, tuple(parts), hulls, base == "sdp", base in _WITH_LOCAL_BOUNDS, tightening)


def build(network: Network, limits: Limits, parts: Iterable[Part]) -> Model:
    """Return the cone relaxation within the limits, with these parts added."""
    model = Model(network, limits)
    for part in parts:
        model.include(part)
    return model
