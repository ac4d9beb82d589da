"""A certificate's problem and solution as a MATPOWER case."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra, minimum_spanning_tree

from pp_opfbounds.ac.starts import anchors
from pp_opfbounds.adapters.matpower.columns import Branch, Bus
from pp_opfbounds.adapters.matpower.conversion import Conversion
from pp_opfbounds.adapters.matpower.data import CaseData
from pp_opfbounds.adapters.matpower.saving import save_fields
from pp_opfbounds.adapters.matpower.source import MatpowerSource, read_matpower
from pp_opfbounds.arrays import Bools, Floats
from pp_opfbounds.errors import InputError
from pp_opfbounds.problem.case import Case, Point
from pp_opfbounds.results.findings import Findings
from pp_opfbounds.rounding import Interval

_TURN = 360.0
_HOLD_FOR = {"feasible": "every feasible point", "optimal": "every feasible point that is as good as this solution"}


def write_case(certificate: Findings, path: Path, tightened: bool) -> None:
    _refuse_features(certificate, tightened)
    source, question = certificate._source, certificate._source.question
    point, prices = next(((each.point, each.prices) for each in certificate._outcome.solutions), (None, None))
    if isinstance(source, MatpowerSource) and question.objective is None and not question.constraints:
        fields, solved = source.fields, (point, prices)
    else:
        conversion = Conversion(source)
        fields, solved = conversion.fields, (point and conversion.point(point), prices and conversion.prices(prices))
    if solved[0]:
        read_matpower(fields, source.case.flow_limit).write_solution(fields, solved[0], solved[1])

    comments = [f"Written by pp_opfbounds, for {source.problem}.", f"The status is {certificate.status}."]
    comments += question.sense.either([], ["The cost is the negative of the objective."])
    if source.case.flow_limit == "current":
        comments.append("RATE_A limits the current. Solve with opf.flow_lim = 'I', or with flow_limit=\"current\".")
    if tightened:
        _tighten(fields, certificate, point)
        comments.append(
            f"VMIN, VMAX, ANGMIN and ANGMAX are proved to hold for {_HOLD_FOR[certificate.limits.hold_for]}."
        )
        comments.append("They need not hold once other values are changed.")
    save_fields(path, fields, comments)


def _refuse_features(certificate: Findings, tightened: bool) -> None:
    problem = certificate._outcome.problem
    problem.source.refuse_controllers("write_case")
    if problem.is_joint:
        feature = "a schedule" if problem.schedule else "the scenarios of secure="
        raise InputError(f"A MATPOWER case cannot hold {feature}.")
    if problem.source.question.decisions and (tightened or not certificate._outcome.solutions):
        lacking = "tightened limits" if tightened else "no solution"
        raise InputError(f"A MATPOWER case holds one setting, so decide= cannot be written with {lacking}.")
    if tightened and certificate.status == "infeasible":
        raise InputError("There are no tightened limits to write: the status is 'infeasible'.")


def _tighten(fields: dict[str, Any], certificate: Findings, point: Point | None) -> None:
    """Narrow the limits in the fields to the proved ones."""
    source, case, limits, data = certificate._source, certificate._source.case, certificate.limits, CaseData(fields)
    vm = _by_row(limits.bus, "vm_pu", source.bus_rows, len(case.buses))
    vm &= Interval(case.buses.vm_min, case.buses.vm_max)
    fields["bus"][data.bus.rows[: len(vm), None], [Bus.VMIN, Bus.VMAX]] = np.c_[vm.lo, vm.hi]

    angle = _by_row(limits.branch, "va_diff_degree", source.branch_rows, len(case.branches))
    stated = Interval(np.degrees(case.branches.angle_min), np.degrees(case.branches.angle_max))
    is_kept = stated.width < _TURN
    if point is not None and (is_kept | (np.isinf(stated.lo) & np.isinf(stated.hi))).all():
        difference = np.degrees(np.subtract(*point.va[case.branches.ends]))
        with np.errstate(invalid="ignore"):
            angle += np.nan_to_num(np.where(is_kept, 0.0, _TURN * np.round((difference - angle.mid) / _TURN)))
        is_kept |= _cannot_wind(case, np.minimum(angle.width, _TURN), is_kept)
    is_whole = data.buses_of(data.branch, Branch.T_BUS)[: len(angle)] == case.branches.to_bus
    angle &= stated
    chosen = np.flatnonzero(is_kept & is_whole & (angle.magnitude < _TURN) & (angle.magnitude > 0))
    fields["branch"][data.branch.rows[chosen, None], [Branch.ANGMIN, Branch.ANGMAX]] = np.c_[angle.lo, angle.hi][chosen]


def _by_row(table: pd.DataFrame, name: str, rows: pd.Series, count: int) -> Interval:
    """Return a range from a table of limits by the case's rows. It is unbounded for what the user has no label for."""
    known = table[rows.to_numpy() >= 0]
    ranges = Interval(known[f"{name}_lower"].to_numpy(), known[f"{name}_upper"].to_numpy())
    return Interval.unbounded(count).narrowed_at(rows[rows >= 0].to_numpy(), ranges)


def _cannot_wind(case: Case, width: Floats, is_stated: Bools) -> Bools:
    """Return the branches whose range can be a limit on the difference itself, though it is proved only up to turns.

    Along a spanning tree, whole turns can be added to the angles until they fit. Any other branch then fits too, if
    the ranges around its loop add up to less than a turn. The tree begins with the branches whose limits are stated.
    """
    (i, j), root = np.sort(case.branches.ends, axis=0), len(case.buses)
    held = anchors(case.buses.fixed_angle, i, j)
    order = np.lexsort((width, ~is_stated))
    first = order[np.sort(np.unique(np.c_[i, j][order], axis=0, return_index=True)[1])]
    ends = np.r_[held, i[first]], np.r_[np.full(len(held), root), j[first]]
    tree = minimum_spanning_tree(sp.csr_matrix((np.arange(1.0, len(ends[0]) + 1), ends), (root + 1, root + 1)))
    edges = tree.data.astype(np.intp) - 1
    tree.data = np.r_[np.zeros(len(held)), width[first]][edges] + 1e-9
    depth = dijkstra(tree, directed=False, indices=root)
    is_in_tree = np.isin(np.arange(len(width)), first[edges[edges >= len(held)] - len(held)])
    return (width < _TURN) & (is_in_tree | (depth[i] + depth[j] + width < _TURN))
