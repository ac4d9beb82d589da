"""The suffix `-n`: sweeps to a fixed point (Coffrin, Hijazi and Van Hentenryck, CP 2015, section 5)."""

import itertools
from collections.abc import Iterator

import numpy as np

from pp_opfbounds.context import Context
from pp_opfbounds.problem.limits import Limits, Quantity
from pp_opfbounds.problem.network import Network
from pp_opfbounds.relaxations.improved_qc import add_voltage_differences
from pp_opfbounds.relaxations.recipes import Part
from pp_opfbounds.tightening.probes import Targets
from pp_opfbounds.tightening.sweep import Sweep, run_sweep

PRECISION = 1e-3
"""The paper's tolerance, which is also the least width of a limit."""
_LEAST_SHARE = 0.01
"""A solve is worth making if it can move a limit by this share of its width. The moves below are multiples of that."""
_STILL_MOVING = 3.0
"""A limit that moved by more in one round is tightened again in the next. The others wait."""
_AT_REST = 0.5
"""The limits are at a fixed point once a round over all of them moves them by less than this on average."""
_LEAST_COUNTED_WIDTH = 20 * PRECISION
"""A narrower limit counts as this wide for `_LEAST_SHARE`, so that ever smaller moves do not keep the rounds going."""
_LEAST_FLOW_GAIN = 1e-6
"""A flow's limit is worth a solve if it can move by this share of the case's typical power."""


def minimal_network(network: Network, limits: Limits, parts: tuple[Part, ...], context: Context) -> Iterator[Limits]:
    """Tighten voltage and angle limits to a fixed point, and yield them after each round."""
    pairs = np.flatnonzero(network.proper)
    kinds = [
        Targets.both_ends(Quantity.ANGLE, pairs),
        Targets.both_ends(Quantity.VM, np.arange(network.bus_count)),
    ]
    if add_voltage_differences in parts:
        kinds.append(Targets.both_ends(Quantity.VM_DIFF, pairs))
    targets = Targets.concatenate(kinds)
    chosen = np.ones(len(targets), bool)
    for number in itertools.count(1):
        before = targets.intervals(limits)
        context.progress.stage(f"tightening, round {number}", int(chosen.sum()))
        least_gain = _LEAST_SHARE * np.maximum(before.width, _LEAST_COUNTED_WIDTH)
        limits = run_sweep(network, limits, Sweep(parts, targets[chosen], least_gain[chosen], PRECISION), context)
        yield limits
        gain = (targets.intervals(limits).lo - before.lo) / least_gain
        if limits.empty or context.budget.spent or (chosen.all() and gain.sum() <= _AT_REST * len(gain)):
            return
        # What has nearly stopped waits until the rest has too, and then gets another look.
        moving = gain > _STILL_MOVING
        chosen = moving if moving.any() else np.ones(len(targets), bool)


def flow_ranges(network: Network, limits: Limits, parts: tuple[Part, ...], context: Context) -> Limits:
    """Return the limits after one sweep over P and Q at the from end of each branch."""
    branches = np.arange(len(network.case.branches))
    targets = Targets.both_ends(Quantity.FLOW, np.concatenate([branches, len(network.ends) + branches]))
    context.progress.stage("flow ranges", len(targets))
    return run_sweep(
        network,
        limits,
        Sweep(parts, targets, np.full(len(targets), _LEAST_FLOW_GAIN * network.case.typical_power), 0.0),
        context,
    )
