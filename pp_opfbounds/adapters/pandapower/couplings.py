"""What ties two outputs of a net together: the losses of a dcline, and a capability curve."""

from collections.abc import Iterator

import numpy as np

from pp_opfbounds.adapters.pandapower.columns import capability_curve_ids, controllable, numbers
from pp_opfbounds.adapters.pandapower.conversion import Conversion
from pp_opfbounds.arrays import Floats
from pp_opfbounds.errors import InputError
from pp_opfbounds.problem.curves import Curves
from pp_opfbounds.problem.rows import Rows

_STRAIGHT = 1e-12
"""Slopes of a capability curve that differ by less than this are equal, but for rounding."""


def read_couplings(conversion: Conversion) -> tuple[Rows, Curves]:
    """Return the couplings that are convex as rows, and the others as curves."""
    parts = [*_dclines(conversion), *_capability_curves(conversion)]
    return (
        Rows.concatenate([part for part in parts if isinstance(part, Rows)]),
        Curves.concatenate([part for part in parts if isinstance(part, Curves)]),
    )


def _between(conversion: Conversion, x: int, y: int, slope: Floats, lower: Floats, upper: Floats) -> Rows:
    """Return the rows `lower <= y - slope x <= upper` on two outputs."""
    outputs, weights = np.tile([y, x], (len(slope), 1)), np.c_[np.ones(len(slope)), -slope]
    return Rows.of_couplings(outputs, weights, lower, upper, len(conversion.units))


def _dclines(conversion: Conversion) -> Iterator[Rows | Curves]:
    """Yield runpp's losses: the receiving end gets what the other takes, less loss_percent of that and loss_mw."""
    table, base = conversion.net.dcline, conversion.net.sn_mva
    rows, positions = conversion.unit_rows("dcline")
    for position in np.unique(positions):
        loss, least, most = (numbers(table, name)[position] / base for name in ("loss_mw", "min_p_mw", "max_p_mw"))
        kept = 1 - numbers(table, "loss_percent")[position] / 100
        # The outputs' own limits hold what is sent each way, unless that is less than the receiving end then takes.
        forward, backward = (sent if sent < loss else np.inf for sent in (most, np.fmin(most, -least)))
        y, *others = rows[positions == position].tolist()
        if not others:  # its other end has no supply, so it carries nothing
            yield _between(conversion, y, y, *np.zeros((3, 1)))
        elif forward == np.inf and (least >= 0 or (kept == 1 and backward == np.inf)):
            yield _between(conversion, others[0], y, *np.array([[-kept], [-loss], [-loss]]))
        else:
            slope, intercept = np.array([[-kept], [-1 / kept]]), np.array([[-loss], [-loss / kept]])
            start, end = np.array([[-forward, -loss], [0.0, backward * kept - loss]])
            both = Curves(np.full(2, others[0]), np.full(2, y), start, end, slope.repeat(2, 1), intercept.repeat(2, 1))
            yield both[start <= end]


def _capability_curves(conversion: Conversion) -> Iterator[Rows | Curves]:
    net = conversion.net
    for element in ("gen", "sgen"):
        (rows, positions), table = conversion.unit_rows(element), net[element]
        ids = np.where(controllable(table, element), capability_curve_ids(net, element), np.nan)[positions]
        for unit, position, curve in zip(*(each[~np.isnan(ids)] for each in (rows, positions, ids)), strict=True):
            p_range = [numbers(table, name)[position] / net.sn_mva for name in ("min_p_mw", "max_p_mw")]
            points = _points(conversion, curve, f"{element} {table.index[position]}")
            if "curve_style" in table and str(table["curve_style"].iloc[position]) == "constantYValue":
                points = points.repeat(2, axis=1)
                points = np.vstack([points[0, 1:], points[1:, :-1]])  # each Q holds until the next P
            yield _capability(conversion, unit, points, *p_range)


def _points(conversion: Conversion, curve: float, owner: str) -> Floats:
    """Return the P, the least Q and the most Q of a curve's points, per unit and in the order of P."""
    table = conversion.net["q_capability_curve_table"]
    own = table[numbers(table, "id_q_capability_curve") == curve]
    points = np.array([numbers(own, name) for name in ("p_mw", "q_min_mvar", "q_max_mvar")])
    if not (len(own) and np.isfinite(points).all() and (points[1] <= points[2]).all()):
        raise InputError(
            f"{owner}: net.q_capability_curve_table needs rows for its curve {curve:g}, "
            "each with p_mw and with a q_min_mvar that is at most its q_max_mvar."
        )
    return points[:, np.argsort(points[0], kind="stable")] / conversion.net.sn_mva


def _capability(conversion: Conversion, unit: int, points: Floats, lowest: float, highest: float) -> Rows | Curves:
    """Return the area between straight lines through the points. As in pandapower, they go on level at both ends."""
    p, q = np.r_[-np.inf, points[0], np.inf], np.pad(points[1:], ((0, 0), (1, 1)), "edge")
    start, end, slope = p[:-1], p[1:], np.diff(q) / np.diff(p)
    intercept = q[:, :-1] - slope * np.nan_to_num(start, neginf=0.0)
    is_piece, output = start < end, unit + len(conversion.units)
    is_used = is_piece & ~(end <= lowest) & ~(start >= highest)
    bends_inward = np.diff(slope[:, is_used]) * [[1], [-1]] >= -_STRAIGHT
    if is_piece.all() and is_used.any() and bends_inward.all():
        free, (lower, upper) = np.full(is_used.sum(), np.inf), intercept[:, is_used]
        return _between(conversion, unit, output, slope[:, is_used].ravel(), np.r_[lower, -free], np.r_[free, upper])
    x, y = np.full((2, is_piece.sum()), [[unit], [output]])
    return Curves(x, y, start[is_piece], end[is_piece], slope.T[is_piece], intercept.T[is_piece])
