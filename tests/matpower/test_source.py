"""The way back from the case to the user's matrices."""

import copy
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal

from pp_opfbounds.adapters.matpower import read_matpower
from pp_opfbounds.adapters.matpower.columns import Branch, Bus, DcLine, Gen
from pp_opfbounds.errors import InputError
from pp_opfbounds.problem.case import LimitKind, Point
from tests.matpower.cases import MATPOWER, assert_same_problem, dcline, edited, triangle

COLUMNS = {"bus": Bus, "gen": Gen, "branch": Branch, "dcline": DcLine}


def limits(source, kind):
    case = source.case
    part = next(part for part in (case.buses, case.units, case.branches) if hasattr(part, kind.value))
    return getattr(part, kind.value).ravel()


def applied(case, suggestions):
    case = copy.deepcopy(case)
    for element, index, limit, value, suggested in suggestions:
        assert case[element][index - 1, COLUMNS[element][limit]] == value
        case[element][index - 1, COLUMNS[element][limit]] = suggested
    return case


def test_reading_takes_a_snapshot_and_changes_nothing():
    case = triangle()
    source = read_matpower(case)
    assert_equal(case, triangle())
    case["bus"][:] = 0
    assert source.bus_rows.index.tolist() == [10, 30, 20]
    assert source.name_bus(1) == "bus 30"
    assert_same_problem(source, read_matpower(triangle()))


def test_the_fingerprint_follows_the_problem_alone():
    fingerprint = read_matpower(triangle()).fingerprint
    assert read_matpower(edited("gen", 0, PG=1)).fingerprint == fingerprint
    assert read_matpower(edited("gen", 0, PMAX=121)).fingerprint != fingerprint
    assert read_matpower(triangle(), "current").fingerprint != fingerprint


@pytest.mark.parametrize("kind", [kind for kind in LimitKind if not kind.value.startswith("row")])
def test_a_suggestion_moves_its_limit_to_what_is_needed(kind):
    case = triangle(dcline=[dcline(status=0), dcline(5, 40), dcline(-30, -5)])
    case["branch"][0, Branch.BR_STATUS] = 0
    source = read_matpower(case)
    outward = -1 if kind.value.endswith("min") else 1
    positions = np.flatnonzero(source.adjustable(kind))
    assert positions.tolist() == np.flatnonzero(np.isfinite(limits(source, kind))).tolist()
    for position in positions:
        needed = limits(source, kind)[position] + outward * 0.0123
        moved = limits(read_matpower(applied(case, source.suggest(kind, position, needed))), kind)
        assert 0 <= outward * (moved[position] - needed) < 1e-12


def test_a_suggestion_that_reverses_a_dc_line_holds_at_the_other_end():
    case = triangle(dcline=[dcline(5, 40)])
    suggestions = read_matpower(case).suggest(LimitKind.OUTPUT_MAX, 2, 10 / 50)
    assert read_matpower(applied(case, suggestions)).case.units.output_min[3] * 50 == pytest.approx(-10.5)


@pytest.mark.parametrize(
    ("cells", "p_is_free", "q_is_free"),
    [
        ({"PMIN": -40, "PMAX": 0, "QMAX": 0}, False, False),
        ({"PMIN": -40, "PMAX": 0, "QMAX": 0, "QMIN": 0}, True, False),
        ({"PMAX": 0, "QMIN": 0}, False, True),
        ({"PMAX": 0}, True, True),
    ],
)
def test_limits_that_would_set_a_power_factor_are_not_adjustable(cells, p_is_free, q_is_free):
    free = read_matpower(edited("gen", 1, **cells)).adjustable(LimitKind.OUTPUT_MIN)
    assert (free[1], free[3]) == (p_is_free, q_is_free)


def test_demands_add_up_to_the_cases():
    source = read_matpower(edited("bus", 1, BUS_TYPE=4))
    cells = source.demands()
    assert cells.loc["load", "q_mvar", 20].tolist() == [1, True, 0.02, 25, 0.0]
    assert cells.loc["load", "p_mw", 30][["row", "factor"]].tolist() == [-1, 0]
    demand = np.zeros(2, dtype=complex)
    np.add.at(demand, cells["row"], cells["factor"] * cells["value"] * np.where(cells["reactive"], 1j, 1))
    assert_allclose(demand, source.case.buses.demand)


def test_a_written_solution_reads_back():
    case = edited("gen", 0, GEN_STATUS=0) | {"dcline": [dcline()]}
    source, bus = read_matpower(case), case["bus"]
    point = Point(np.array([1.0, 1.04, 0.93]), np.radians([5.0, 1, -4]), np.arange(1, 7) / 10)
    source.write_solution(case, point)

    again = read_matpower(case)
    assert again.fingerprint == source.fingerprint
    for name in ("vm", "va", "output"):
        assert_allclose(getattr(again.stored_point, name), getattr(point, name))
    assert_allclose(case["gen"][:, [Gen.PG, Gen.QG, Gen.VG]], [[0, 0, 1.02], [5, 20, 1.04]])
    assert_allclose(case["dcline"][0, DcLine.PF : DcLine.PMIN], [-10, 15, 25, 30, 1, 0.93])
    assert (case["f"], case["success"]) == (pytest.approx(75), True)
    assert_equal(bus, triangle()["bus"])


@pytest.mark.parametrize("target", ["case9.m", {"bus": []}, edited("bus", 2, PD=61)])
def test_a_solution_goes_only_to_a_dict_of_the_same_problem(target):
    source, before = read_matpower(triangle()), copy.deepcopy(target)
    with pytest.raises(InputError, match=r"case dict|another problem"):
        source.write_solution(target, source.stored_point)
    assert_equal(target, before)


def test_reading_does_not_import_pandapower():
    code = (
        "import sys; from pp_opfbounds.adapters.matpower import read_matpower; "
        "read_matpower(sys.argv[1]); print('pandapower' in sys.modules)"
    )
    output = subprocess.check_output([sys.executable, "-c", code, MATPOWER / "data" / "case9.m"], text=True)
    assert output.strip() == "False"


def test_a_one_sided_angle_limit_keeps_the_fingerprint_that_checkpoints_of_version_0_1_hold():
    # Without a phase shift, so that no sine's last bit enters the hash.
    case = triangle()
    case["branch"][:, [Branch.BR_R, Branch.BR_X, Branch.TAP, Branch.SHIFT]] = 0, 0.125, 0, 0
    case["branch"][:, [Branch.ANGMIN, Branch.ANGMAX]] = [-360, 25], [-30, 400], [0, 0]
    assert read_matpower(case).fingerprint == "d686b48aa090cfc1"
