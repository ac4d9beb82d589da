"""Unusual and extreme cases, from the file to the printed answer."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

from pp_opfbounds import InputError, certify
from pp_opfbounds.adapters.matpower import read_matpower
from pp_opfbounds.problem.case import Costs
from tests.matpower.cases import dcline, edited, triangle

FEEDER = """\
function mpc = feeder
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [7 3 0 0 0 0 1 1 0 110 1 1.1 0.9; 1 1 30 5 0 0 1 1 0 110 1 1.1 0.9];
mpc.gen = [7 0 0 100 -100 1 100 1 200 0];
mpc.branch = [7 1 0.02 0.06 0 0 0 0 0 0 1 -360 360];
mpc.gencost = [2 0 0 2 30 0];
"""
SECOND_GEN = "mpc.gen = [mpc.gen; mpc.gen]; mpc.gencost = [2 0 0 2 30 0; 2 0 0 2 90 0];"


@pytest.fixture
def feeder(tmp_path):
    def certified(statements, relaxation="soc"):
        (tmp_path / "feeder.m").write_text(FEEDER + statements)
        return certify(tmp_path / "feeder.m", relaxation, n_jobs=1)

    return certified


@pytest.mark.parametrize(
    ("statements", "cost", "note"),
    [
        ("#{\nmpc.bus(2, 3) = 500;\n#}", 904.657, ""),
        ("mpc.bus_name = {'Mill', 'Harbour'}';", 904.657, ""),
        (
            "mpc.bus(2, 2) = 0;",
            904.657,
            "BUS_TYPE 0 is taken for 1, which in an OPF means the same as 2: bus 1 (row 2)",
        ),
        ("mpc.gencost = [1 0 0 3 0 0 200 6000 200 6000];", 904.657, "dropped: gencost row 1 for gen row 1 (at bus 7)"),
        ("mpc.gencost = [1 0 0 5 0 0 0 0 10 0 10 0 200 5700];", 604.657, "repeats the one before it"),
        ("mpc.gencost = [];", 30.1552, "no costs"),
        ("mpc.gen(1, [4 5 9]) = [1e30 -1e308 1e99];", 904.657, ""),
        ("mpc.gencost = [2 0 0 1000 zeros(1, 998) 30 0];", 904.657, ""),
    ],
)
def test_an_unusual_case_is_certified_with_a_note_on_what_was_assumed(feeder, statements, cost, note):
    certificate = feeder(statements)
    assert (certificate.status, certificate.upper_bound) == ("optimal", pytest.approx(cost, rel=1e-5))
    assert len(certificate.notes) == bool(note)
    assert note in "".join(certificate.notes)


def test_without_costs_a_dispatchable_load_counts_against_generation_and_a_dc_line_is_free():
    case = edited("gen", 1, PMIN=-40, PMAX=0, QMAX=0) | {"dcline": [dcline()], "dclinecost": [[2, 0, 0, 2, 9, 0]]}
    del case["gencost"]
    assert read_matpower(case).case.costs.total(np.array([80, -30, -20, 18, 1, 2, 3, 4]) / 50) == pytest.approx(50)


def test_one_repeated_point_is_the_cost_of_a_generator_that_is_held_there():
    case = edited("gen", 1, PMIN=20, PMAX=20) | {"gencost": [[2] + [0] * 7, [1, 0, 0, 2, 20, 700, 20, 700]]}
    assert read_matpower(case).case.costs.total(np.array([1, 0.4, 0, 0])) == 700


def test_a_one_sided_angle_limit_binds(feeder):
    certificate = feeder(SECOND_GEN + "mpc.gen(2, 1) = 1; mpc.branch(1, 13) = 0.1;", "auto")
    assert certificate.status == "optimal"
    assert certificate.lower_bound > 930, "904.66 with the angle a whole turn round"
    assert certificate.limits.branch["va_diff_degree"].item() == pytest.approx(0.1, abs=1e-5)
    assert "half a turn" in certificate.notes[0]


@pytest.mark.parametrize(
    ("statements", "conflict", "index"),
    [
        ("mpc.bus(1, 12) = 1; mpc.bus(2, 13) = 1;", "bus 7 (row 1): change VMAX from 1 to", 1),
        ("mpc.gen(1, 9) = 20;", "gen row 1 (at bus 7): change PMAX from 20 to", 1),
        ("mpc.branch(1, 6) = 20;", "branch row 1 (bus 7 to bus 1): change RATE_A from 20 to", 1),
    ],
)
def test_a_conflict_names_a_bus_by_its_number_and_keeps_the_row_as_its_index(feeder, statements, conflict, index):
    certificate = feeder(statements)
    assert conflict in str(certificate)
    assert conflict in certificate._repr_html_()
    assert certificate.conflicts["index"].tolist() == [index]


def test_the_picture_of_the_limits_names_the_buses_of_a_branch(feeder):
    plt.switch_backend("Agg")
    voltages, angles = feeder("").plot_limits()
    assert [label.get_text() for label in voltages.get_xticklabels()] == ["7", "1"]
    assert [label.get_text() for label in angles.get_xticklabels()] == ["branch row 1 (bus 7 to bus 1)"]
    plt.close(angles.figure)


def test_a_cost_of_very_many_segments_is_certified(feeder):
    certificate = feeder(
        "mpc.gencost = [1 0 0 20000 zeros(1, 40000)]; p = (1:20000) / 100;"
        "mpc.gencost(1, 5:2:end) = p; mpc.gencost(1, 6:2:end) = p .^ 2;"
    )
    assert (certificate.status, certificate.upper_bound) == ("optimal", pytest.approx(30.15525**2, rel=1e-5))


def test_thinned_costs_keep_a_steep_end_and_leave_short_costs_alone():
    slope = np.r_[1.0, 2.0, np.linspace(0, 1, 10_000), 50, 100]
    costs = Costs(np.zeros((2, 3)), np.repeat([0, 1], [2, 10_002]), slope, -(slope**2) / 2)
    thinned = costs.thinned(200)
    assert len(thinned.segment_slope) <= 202
    for output in (0.3, 50.0, 100.0):
        assert thinned.per_output(np.full(2, output)) == pytest.approx(costs.per_output(np.full(2, output)), abs=1e-4)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    ("statements", "message"),
    [
        ("mpc.bus(2, 12) = 1e200;", r"bus 1 \(row 2\): VMAX = 1e\+200 is too large"),
        ("mpc.bus(2, 5) = 1e200;", "bus 1: its demand or shunt is too large"),
        ("mpc.branch(1, 9) = 1e200;", r"branch row 1 \(bus 7 to bus 1\): its admittance or ratio"),
        ("mpc.gencost(1, 5) = 1e300;", r"gen row 1 \(at bus 7\): its cost is too large"),
        (SECOND_GEN + "mpc.gen(:, 9) = 1e300; mpc.gen(:, 10) = -1e300;", "gen row 1 .*: its limits are too large"),
        ("mpc.baseMVA = 1; mpc.gencost = [2 0 0 5000 ones(1, 5000)];", "gencost row 1 .* limit of degree 100"),
        (
            "mpc.gencost = [1 0 0 500002 1:1000004];",
            "500,001 segments, more than the limit of 500,000. The most are in gencost row 1",
        ),
        (
            "mpc.gen = ones(2000, 1) * mpc.gen; mpc.gencost = ones(2000, 1) * mpc.gencost;"
            "mpc.dcline = [7 1 1 0 0 0 0 1 1 10 50 0 10 -10 0 0 0]; mpc.dclinecost = [2 0 0 2 1 0 zeros(1, 20000)];",
            "dclinecost needs 20,006 columns, .* limit of 50,000,000 numbers",
        ),
    ],
    ids=lambda text: text[-24:],
)
def test_an_extreme_case_is_refused_with_its_element(feeder, statements, message):
    with pytest.raises(InputError, match=message):
        feeder(statements)


def test_untyped_buses_are_not_rewritten():
    case = edited("bus", 2, BUS_TYPE=0)
    source = read_matpower(case)
    source.write_solution(case, source.stored_point)
    assert case["bus"][:, 1].tolist() == [3, 2, 0]
    assert source.fingerprint == read_matpower(triangle()).fingerprint
