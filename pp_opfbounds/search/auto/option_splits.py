"""Where to split a list of options: by pseudocosts, what such splits have gained so far (Benichou et al. 1971)."""

from typing import NamedTuple

import numpy as np

from pp_opfbounds.arrays import Bools, Floats
from pp_opfbounds.problem.topology import Topology
from pp_opfbounds.relaxations.solving import Relaxed

FRACTIONAL = 1e-3
"""A split needs more than this share on each side. Less is what an interior-point solver leaves of a zero."""
_MINOR = 0.01
"""An untried split between two ways of being open is expected to gain this part of any other: only charging differs."""
_FLOOR = 1e-3
"""A side's score is a factor, so one that carries or gains nothing counts as this part of the usual, and not as 0."""
_AT_BORDER = 10.0
"""Other scores are at most 3, so with this bonus a choice next to buses without supply is always split first."""


class OptionSplit(NamedTuple):
    """This is one side of a split of a choice, which falls between `option` and the next."""

    option: int
    is_above: bool
    moved: float
    """The share that this side takes from the relaxed point; for a switched branch, weighted by its power."""
    possible: Bools


def dear_options(relaxed: Relaxed, cutoff: float) -> Bools:
    """Return the options that, by the reduced costs, cannot be chosen at a cost of at most `cutoff`."""
    options, possible = relaxed.model.options, relaxed.model.limits.possible
    if options is None or not np.isfinite(cutoff):
        return np.zeros_like(possible)
    share, choices = options.share.range(relaxed.verified.box_below(cutoff, relaxed.program.box)), options.choices
    is_needed = share.lo > 0
    return possible & ((share.hi < 1) | ((choices.sum(is_needed) > 0)[choices.choice] & ~is_needed))


class OptionSplits:
    """It proposes splits of the choices, and learns from what each has gained."""

    def __init__(self, topology: Topology) -> None:
        self._topology, self._choices = topology, topology.choices
        choices = self._choices
        self._gains, self._counts = np.zeros((2, 2, len(choices)))
        links = np.bincount(topology.state_option, topology.is_link * (topology.fed_bus + 2.0), len(choices))
        differs = (np.diff(links, append=0) != 0) | (np.diff(choices.position, append=0) != 0)
        self._prior = np.where(differs, 1.0, _MINOR)
        self._is_switched = np.isin(np.arange(choices.count), topology.edge_choice)
        self._usual_power = 0.0

    def learn(self, split: OptionSplit, gain: float) -> None:
        """Record that this side of a split has raised the bound by `gain`."""
        if np.isfinite(gain) and split.moved > 0:
            self._gains[int(split.is_above), split.option] += max(gain, 0.0) / split.moved
            self._counts[int(split.is_above), split.option] += 1

    def of_fractional(self, shares: Floats, possible: Bools, carried: Floats) -> list[OptionSplit]:
        """Return both sides of the most promising split, or none if the shares are a setting.

        `carried` is the apparent power in each option at the relaxed point.
        """
        choices, below = self._choices, self._up_to(shares)
        moved = np.array([1 - below, below])
        is_candidate = self._has_both_sides(possible) & (moved.min(axis=0) > FRACTIONAL)
        if not is_candidate.any():
            return []
        self._usual_power = self._usual_power or float(choices.sum(carried).mean()) or 1.0
        usual = self._gains.sum() / max(self._counts.sum(), 1.0) + 1e-300
        # Between two ways of feeding, what is at stake is the power that a branch carries.
        moved = (
            moved * np.where(self._is_switched, choices.sum(carried) / self._usual_power + _FLOOR, 1.0)[choices.choice]
        )
        slope = np.where(self._counts > 0, self._gains / np.maximum(self._counts, 1.0), usual * self._prior)
        score = np.maximum(slope / usual * moved, _FLOOR * self._prior * moved).prod(axis=0)
        # A mixture of two distant taps is best split at its mean.
        off_centre = abs(choices.position + 0.5 - choices.sum(shares * choices.position)[choices.choice])
        option = int(np.argmax(np.where(is_candidate, score / (1 + off_centre), -1.0)))
        return self._sides(option, possible, moved[:, option])

    def of_any(self, shares: Floats, possible: Bools) -> list[OptionSplit]:
        """Return both sides of some split, next to buses that the shares cut off if any, or none if all is settled."""
        topology, is_candidate = self._topology, self._has_both_sides(possible)
        if not is_candidate.any():
            return []
        is_supplied = topology.supplied(topology.is_link & (shares[topology.state_option] > 0.5))
        at_border = topology.edge_choice[np.ptp(is_supplied[topology.edge_zones].astype(int), axis=0) > 0]
        score = self._prior * (1 + shares + np.roll(shares, -1)) + _AT_BORDER * np.isin(self._choices.choice, at_border)
        return self._sides(int(np.argmax(np.where(is_candidate, score, -1.0))), possible, np.zeros(2))

    def _up_to(self, values: Floats) -> Floats:
        """Return the sums within each choice, up to and including each option."""
        totals = self._choices.sum(values)
        return np.cumsum(values) - (np.cumsum(totals) - totals)[self._choices.choice]

    def _has_both_sides(self, possible: Bools) -> Bools:
        below = self._up_to(possible.astype(float))
        return (below > 0) & (below < self._choices.sum(possible)[self._choices.choice])

    def _sides(self, option: int, possible: Bools, moved: Floats) -> list[OptionSplit]:
        is_other, is_above = self._choices.choice != self._choices.choice[option], np.arange(len(possible)) > option
        return [
            OptionSplit(option, side, float(moved[int(side)]), possible & (is_other | (is_above == side)))
            for side in (False, True)
        ]
