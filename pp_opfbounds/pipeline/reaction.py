"""How the grid and its operator react to a scenario: a distributed slack, Q limits, and curative action."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pp_opfbounds.ac.power_flow import Response
from pp_opfbounds.adapters.editor import Key, NoSuchColumn
from pp_opfbounds.adapters.reading import IN_SCENARIOS
from pp_opfbounds.adapters.source import Source
from pp_opfbounds.arrays import Floats
from pp_opfbounds.errors import InputError
from pp_opfbounds.pipeline.ramps import checked_moves
from pp_opfbounds.problem.identity import Identity

_P, _Q, _VM = range(3)
_SET_POINTS = {
    **{(element, "p_mw"): _P for element in ("gen", "sgen", "load", "storage")},
    **{(element, "q_mvar"): _Q for element in ("sgen", "load", "storage")},
    **{(element, "vm_pu"): _VM for element in ("gen", "ext_grid")},
    **{("gen", column): kind for kind, column in enumerate(("PG", "QG", "VG"))},
}
_ROUNDING = 1e-12
"""A move is wider by this share, so that converting it to per unit excludes nothing."""


class Reaction:
    """It holds the checked arguments that say what changes in a scenario, besides the slack's power and the gens' Q."""

    def __init__(self, net: Source, curative: Any = None, **options: Any) -> None:
        """Of the `options`, those of `IN_SCENARIOS` count. Where one is not given, the net's does."""
        flags = {name: options.get(name, net.options.get(name, False)) for name in IN_SCENARIOS}
        for name, value in flags.items():
            if not isinstance(value, numbers.Integral | np.bool_) or value not in (0, 1):
                raise InputError(f"{name} is {value!r}, but must be True or False.")
        self.is_distributed, self.enforces_q = map(bool, flags.values())
        if not isinstance(curative := {} if curative is None else curative, Mapping):
            raise InputError('curative must map keys such as ("gen", "p_mw") to a Series of the largest moves.')
        labels = {key: index for key in _SET_POINTS if (index := _labels(net, key)) is not None}
        for key in curative:
            if key not in labels:
                raise InputError(f"curative: {key!r} is no set point. These are: {', '.join(map(repr, labels))}.")
        self.curative = {
            key: checked_moves("curative", key, curative[key], labels[key]).sort_index() for key in sorted(curative)
        }

    @property
    def options(self) -> dict[str, Any]:
        """What tells it from other reactions. The plain one has nothing."""
        parts = [each for key, moves in self.curative.items() for each in (str(key), moves.reset_index().to_numpy())]
        digest = Identity.of(*parts).digest[:16] if parts else ""
        options = {"curative": digest, "distributed_slack": self.is_distributed, "enforce_q_lims": self.enforces_q}
        return {name: value for name, value in options.items() if value}

    @property
    def description(self) -> str:
        """Words that can follow those on the scenarios."""
        words = {
            "curative": "curative action",
            "distributed_slack": "a distributed slack",
            "enforce_q_lims": "Q limits enforced",
        }
        return f" (with {', '.join(words[name] for name in self.options)})" * bool(self.options)

    def response(self, source: Source) -> Response:
        """Return what a power flow does with the units of this net."""
        case, (is_slack, holds) = source.case, np.split(source.free_outputs, 2)
        weights, lets_go, bus = None, None, case.units.bus
        if self.is_distributed:
            if is_slack.sum() > 1:
                names = " and ".join(source.name_unit(row) for row in np.flatnonzero(is_slack)[:2].tolist())
                raise InputError(f"distributed_slack needs a single slack, but {names} are both one.")
            if (given := source.slack_weights)[~is_slack].any():
                weights = np.ldexp(given, -np.frexp(given.max())[1])  # a power of two keeps their ratios exact
        if self.enforces_q:
            is_limited = (np.isfinite(case.units.output_min) | np.isfinite(case.units.output_max))[len(bus) :]
            lets_go = np.isin(np.arange(len(case.buses)), np.setdiff1d(bus[holds & is_limited], bus[is_slack]))
        return Response(source.free_outputs, weights, lets_go)

    def moves(self, source: Source) -> Floats:
        """Return how far each unit's P, Q and voltage may move, per unit, in shape (3, units)."""
        moves = np.zeros((3, len(source.case.units)))
        labels = [source.label_unit(row)[:2] for row in range(moves.shape[1] * bool(self.curative))]
        for key, given in self.curative.items():
            kind, by_label = _SET_POINTS[key], {(key[0], label): move for label, move in given.items()}
            scale = 1.0 if kind == _VM else (1 + _ROUNDING) / source.case.base_mva
            moves[kind] += scale * np.array([by_label.get(label, 0.0) for label in labels])
        return moves


def _labels(net: Source, key: Key) -> pd.Index | None:
    try:
        return net.editor.present(key).index
    except NoSuchColumn:
        return None
