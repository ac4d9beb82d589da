"""Limits carried from one end of a branch to the other."""

import numpy as np

from pp_opfbounds.arrays import Floats, Ints
from pp_opfbounds.problem.limits import Limits, Quantity
from pp_opfbounds.problem.network import Network
from pp_opfbounds.problem.propagation import narrow_angle
from pp_opfbounds.rounding import Ball, Interval

_LEAST_WIDTH = 1e-4
"""A derived voltage, angle or ratio keeps a range this wide, so that the cone of an idle branch has an interior."""
_UNCOUPLED = 1e-30
"""An end with no more mutual admittance than this tells nothing of the other, as the formulas divide by it."""


class Ports:
    """From V and I at one end of a branch, the other end has the voltage a V + b I and the current c V + d I."""

    def __init__(self, network: Network) -> None:
        self._network, ends = network, network.ends
        self._end: Ints = np.flatnonzero(np.abs(ends.other_admittance) > _UNCOUPLED)
        self._other: Ints = (self._end + len(ends) // 2) % max(len(ends), 1)
        self._b = b = Ball(ends.other_admittance[self._end]).reciprocal()
        self._a = a = -b * ends.own_admittance[self._end]
        far_admittance = ends.own_admittance[self._other]
        self._power = product_terms(a, b, a * far_admittance + ends.other_admittance[self._other], b * far_admittance)
        self._square = product_terms(a, b, a, b)[0]

    def _known(self, limits: Limits) -> tuple[Interval, Interval, Interval]:
        """Return the ranges of |V|^2, P and Q at each coupled end."""
        ends = self._network.ends
        return limits.vm.square()[ends.bus[self._end]], limits.flow[self._end], limits.flow[len(ends) + self._end]

    def across(self, limits: Limits) -> Limits:
        """Narrow the flow and the voltage at each end by those at the other end."""
        ends, (w, p, q) = self._network.ends, self._known(limits)
        known = (w, p, q, ((p.square() + q.square()) / w).nonnegative())
        far_p, far_q, far_w = (
            known[0] * terms[0] + known[1] * terms[1] + known[2] * terms[2] + known[3] * terms[3]
            for terms in (*self._power, self._square)
        )
        places = np.concatenate([self._other, len(ends) + self._other])
        limits = limits.narrowed(Quantity.FLOW, places, Interval.concatenate([far_p, far_q]))
        return limits.narrowed(Quantity.VM, ends.bus[self._other], far_w.sqrt().widened_to(_LEAST_WIDTH))

    def steps(self, flow: Interval) -> tuple[Ints, Floats, Floats]:
        """Return ends, and for each a gain and a rise with which |V|^2 <= gain * (|V|^2 at the other end) + rise."""
        ends, (on_w, on_p, on_q, _) = self._network.ends, self._square
        p, q = flow[self._end], flow[len(ends) + self._end]
        return self._end, (Interval.of(1.0) / on_w).hi, (-(p * on_p + q * on_q) / on_w).hi

    def with_drops(self, limits: Limits) -> Limits:
        """Narrow each pair's angle and ratio by the flows at its from bus.

        There, `ratio * exp(-j angle)` is `tap * exp(j shift) * (a + b conj(S) / w)`.
        """
        network, ends, (w, p, q) = self._network, self._network.ends, self._known(limits)
        pair, pairs = ends.pair[self._end], network.pairs
        frame = Ball(pairs.shift[pair]).phasor() * pairs.tap[pair]
        a, b = self._a * frame, self._b * frame
        real, imag = (p * b.real + q * b.imag) / w + a.real, (p * b.imag - q * b.real) / w + a.imag
        known = (ends.bus[self._end] == pairs.from_bus[pair]) & network.proper[pair] & (w.lo > 0) & (real.lo > 0)
        angle = narrow_angle(limits.angle[pair], -(imag / real).arctan().widened_to(_LEAST_WIDTH), known)
        ratio = (real.square() + imag.square()).sqrt().widened_to(_LEAST_WIDTH)
        return limits.narrowed(Quantity.ANGLE, pair, angle).narrowed(Quantity.RATIO, pair[known], ratio[known])


def product_terms(a: Ball, b: Ball, c: Ball, d: Ball) -> list[list[Interval]]:
    """Return the real and the imaginary part of (a V + b I) conj(c V + d I), as factors of |V|^2, P, Q and |I|^2."""
    on_s, on_conjugate = a * d.conj(), b * c.conj()
    factors = (a * c.conj(), on_s + on_conjugate, (on_s - on_conjugate) * 1j, b * d.conj())
    return [[Interval.of(each.real) for each in factors], [Interval.of(each.imag) for each in factors]]
