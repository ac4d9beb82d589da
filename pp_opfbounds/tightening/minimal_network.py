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
"""The paper's: the least width of a limit, and the least move that calls for another round."""


def minimal_network(network: Network, limits: Limits, parts: tuple[Part, ...], context: Context) -> Iterator[Limits]:
    """The limits after each round."""
    pairs = np.flatnonzero(network.proper)
    kinds = [
        Targets.both_ends(Quantity.ANGLE, pairs),
        Targets.both_ends(Quantity.VM, np.arange(network.bus_count)),
    ]
    if add_voltage_differences in parts:
        kinds.append(Targets.both_ends(Quantity.VM_DIFF, pairs))
    targets = Targets.concatenate(kinds)
    gain = np.full(len(targets), np.inf)
    for number in itertools.count(1):
        # What stood still waits until the rest has settled, and then gets one more look.
        moving = gain > PRECISION
        chosen = moving if moving.any() and number % 3 else np.ones(len(targets), bool)
        before = targets.intervals(limits).lo
        context.progress.stage(f"tightening, round {number}", int(chosen.sum()))
        sweep = Sweep(parts, targets[chosen], np.full(chosen.sum(), PRECISION / 2), PRECISION)
        limits = run_sweep(network, limits, sweep, context)
        yield limits
        gain = targets.intervals(limits).lo - before
        if limits.empty or context.budget.spent or (chosen.all() and gain.max(initial=0.0) <= PRECISION):
            return


def flow_ranges(network: Network, limits: Limits, parts: tuple[Part, ...], context: Context) -> Limits:
    """One sweep over P and Q at the from end of each branch."""
    branches = np.arange(len(network.case.branches))
    targets = Targets.both_ends(Quantity.FLOW, np.concatenate([branches, len(network.ends) + branches]))
    context.progress.stage("flow ranges", len(targets))
    return run_sweep(
        network,
        limits,
        Sweep(parts, targets, np.full(len(targets), 1e-6 * network.typical_power), 0.0),
        context,
    )
