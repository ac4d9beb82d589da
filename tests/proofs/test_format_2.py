"""Proofs with an objective, constraints or curves: as a user meets them, and doctored."""

import math
import random
import subprocess
import sys
from pathlib import Path

import pandapower as pp
import pytest
from pandapower.control import DiscreteTapControl

import pp_opfbounds as ob
from pp_opfbounds import cli
from tests.cases import triangle
from tests.planning.nets import add_plant, substation
from tests.proofs.files import OF_FORMAT_2, discount, load, own_constraints, store, without_tightening
from tests.proofs.test_own_numbers import rounded_otherwise
from tests.proofs.test_refusals import first, places
from tests.proofs.test_writing import CHECKER, FIVE_TOWNS

STORED = Path(__file__).parent / "format_2"
OPTIMA = {
    "least_losses": 0.7768983,
    "own_constraints": 2760.204,
    "highest_voltage": 0.9822969,
    "impossible_voltage": -math.inf,
    "discount": 3606.455,
    "droop_control": -5.172381,
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "proof.jsonl.gz"


def stored(name):
    return load(STORED / f"{name}.jsonl.gz")


def assert_refused(steps, path, message):
    with pytest.raises(ob.InputError, match=message):
        ob.check_proof(store(path, steps))


def assert_proves(net, path, version=2, **question):
    certificate = ob.certify(net, proof=path, n_jobs=1, **question)
    result = ob.check_proof(path, net, **question)
    assert load(path)[0]["version"] == version
    assert certificate.status in ("optimal", "infeasible")
    assert not any("checker" in note or "proof file" in note for note in certificate.notes)
    if result.sense == "maximize":
        assert result.lower_bound == pytest.approx(certificate.lower_bound, rel=1e-6)
        assert result.lower_bound <= result.upper_bound <= certificate.upper_bound
    else:
        assert result.upper_bound == pytest.approx(certificate.upper_bound, rel=1e-6)
        assert certificate.lower_bound <= result.lower_bound <= result.upper_bound
    return certificate


@pytest.mark.parametrize("name", OF_FORMAT_2)
def test_both_ends_are_proved(name, path):
    net, question = OF_FORMAT_2[name]()
    assert assert_proves(net, path, **question).lower_bound == pytest.approx(OPTIMA[name], rel=1e-3)


@pytest.mark.parametrize("name", OF_FORMAT_2)
def test_files_of_format_2_keep_their_meaning_also_for_the_net_as_another_machine_rounds_it(name):
    (net, question), file, slack = OF_FORMAT_2[name](), STORED / f"{name}.jsonl.gz", 1e-6 * abs(OPTIMA[name])
    for result in (ob.check_proof(file), ob.check_proof(file, rounded_otherwise(net, 0), **question)):
        assert (result.lower_bound, result.upper_bound) == pytest.approx((OPTIMA[name],) * 2, rel=1e-3)
        assert slack == math.inf or result.lower_bound - slack <= OPTIMA[name] <= result.upper_bound + slack


def test_branching_on_a_curve(path):
    with without_tightening():
        assert_proves(discount()[0], path)
    assert first(load(path), "split", on="output")


def test_the_circle_of_an_idle_plant_leaves_the_solution_provable(path):
    net = triangle()
    pp.create_sgen(net, 2, 0.0, controllable=True, min_p_mw=0, max_p_mw=0, min_q_mvar=0, max_q_mvar=0)
    sgen = ob.variables(net).res_sgen
    assert_proves(net, path, subject_to=[sgen.p_mw**2 + sgen.q_mvar**2 <= 0])


def test_two_reference_buses_keep_their_bound(path):
    net = triangle()
    net.line, net.gen["max_p_mw"], net.ext_grid["min_p_mw"] = net.line[:2], 400.0, -100.0
    net.poly_cost["cp1_eur_per_mw"], net.poly_cost["cp2_eur_per_mw2"] = [0.0, -10.0], 0.0
    pp.create_ext_grid(net, 2, 0.97, min_p_mw=-100, max_p_mw=100, min_q_mvar=-100, max_q_mvar=100)
    assert_proves(net, path, version=1)


def test_what_format_1_can_state_is_written_in_it(path):
    v = ob.variables(net := triangle())
    rows = [v.res_gen.p_mw[0] + 2 * v.res_gen.q_mvar[0] <= 70]
    assert_proves(net, path, version=1, minimize=v.res_cost + 3 * v.res_gen.p_mw.sum(), subject_to=rows)
    with pytest.raises(ob.InputError, match=r"about another problem.*pass the same here"):
        ob.check_proof(path, net)


def test_the_proof_is_tied_to_the_question():
    (net, asked), file = own_constraints(), STORED / "own_constraints.jsonl.gz"
    v, (circle, equation) = ob.variables(net), asked["subject_to"]
    wider = v.res_gen.p_mw**2 + v.res_gen.q_mvar**2 <= 48.0001**2
    for question in (
        {},
        asked | {"minimize": None},
        asked | {"minimize": "losses"},
        asked | {"minimize": asked["minimize"] + 1e-6},
        asked | {"minimize": None, "maximize": -asked["minimize"]},
        asked | {"subject_to": [circle]},
        asked | {"subject_to": [wider, equation]},
    ):
        with pytest.raises(ob.InputError, match=r"about another problem: step 1.*pass the same here"):
            ob.check_proof(file, net, **question)
    with pytest.raises(ob.InputError, match="pass the same here"):
        ob.check_proof(STORED / "least_losses.jsonl.gz", net)
    with pytest.raises(ob.InputError, match="does not state the objective"):
        ob.check_proof(STORED.with_name("format_1") / "five_towns.jsonl.gz", FIVE_TOWNS, minimize="losses")
    with pytest.raises(ob.InputError, match="needs the net"):
        ob.check_proof(file, **asked)


def test_a_refusal_blames_the_question_only_where_that_can_be_the_cause():
    with pytest.raises(ob.InputError, match="sense is 'maximize' in the file, and 'minimize' here"):
        ob.check_proof(STORED / "highest_voltage.jsonl.gz", triangle())
    (net := discount()[0]).load["p_mw"] += 1.0
    with pytest.raises(ob.InputError, match=r"of its buses differs\.$"):
        ob.check_proof(STORED / "discount.jsonl.gz", net)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("least_losses", ", but with the losses in MW as its cost"),
        ("impossible_voltage", ", but with your objective to maximise and your constraint"),
        ("discount", ""),
    ],
)
def test_the_result_says_that_it_is_not_about_the_plain_net(name, words):
    net, question = OF_FORMAT_2[name]()
    assert str(ob.check_proof(STORED / f"{name}.jsonl.gz", net, **question)).endswith(f"the defaults{words}.")


def test_a_proof_with_fixed_taps_is_not_about_a_net_with_a_tap_controller(path):
    add_plant(net := substation())
    ob.certify(net, "soc", proof=path, n_jobs=1)
    DiscreteTapControl(net, 0, 0.99, 1.01)
    with pytest.raises(ob.InputError, match=r"cannot be about this net: .*controller 0"):
        ob.check_proof(path, net)
    ob.certify(net, "soc", proof=path, n_jobs=1, run_control=False)
    assert ob.check_proof(path, net).changed_options == {"run_control": False}


def test_a_problem_too_long_for_a_line_leaves_no_file(path, monkeypatch):
    monkeypatch.setattr("pp_opfbounds.checker.reading.LONGEST_LINE", 500)
    with pytest.raises(ob.InputError, match="cannot state this problem: the line has over"):
        ob.certify(triangle(), "soc", minimize="losses", proof=path, n_jobs=1)
    assert not list(path.parent.iterdir())


def test_the_commands(path, capsys):
    assert cli.main([str(FIVE_TOWNS), "--minimize", "losses", "--proof", str(path)]) == 0
    assert cli.check_main([str(path), str(FIVE_TOWNS), "--minimize", "losses"]) == 0
    assert cli.check_main([str(path), str(FIVE_TOWNS)]) == 2
    assert "about another problem" in capsys.readouterr().err
    command = [sys.executable, "-I", "-S", CHECKER, STORED / "highest_voltage.jsonl.gz"]
    words = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert "no solution reaches more than 0.9823" in words
    assert "exists that reaches at least 0.98229" in words


@pytest.mark.parametrize(
    "step",
    [
        {"rule": "derive", "by": [["sums", [0]]]},
        {"rule": "derive", "by": [["curve", [0]]]},
        {"rule": "split", "on": "sum", "index": 0, "side": 1, "at": 0},
        {"rule": "bound", "on": "cost", "weight": 1, "multipliers": {"part": []}, "pattern": [], "factor": []},
        {"rule": "bound", "on": "cost", "weight": 1, "multipliers": {"curve": []}, "pattern": [], "factor": []},
    ],
)
def test_a_file_of_format_1_has_no_rule_of_format_2(step, path):
    *steps, last = load(STORED.with_name("format_1") / "five_towns.jsonl.gz")
    assert_refused([*steps, step, last], path, rf"step {len(steps) + 1} ")


def test_a_file_cannot_change_its_version(path):
    for version, folder, name in ((1, "format_2", "least_losses"), (2, "format_1", "five_towns")):
        head, *steps = load(STORED.with_name(folder) / f"{name}.jsonl.gz")
        assert_refused([head | {"version": version}, *steps], path, "step 1: it is malformed")


NOT_PROVED = "lower bound has not been proved|do not prove|range of .* has not been proved"


@pytest.mark.parametrize(
    ("name", "where", "value", "message"),
    [
        ("own_constraints", ("sums", 2, 1), 0.29, NOT_PROVED),  # a wider circle
        ("own_constraints", ("sums", 2, 1), 0.28, "not within the limits of sum 2"),
        ("own_constraints", ("sums", 3, 0), None, f"{NOT_PROVED}|malformed|not within"),  # no longer an equation
        ("own_constraints", ("sums", 3, 2, 0), 1e-9, "test for a zero|" + NOT_PROVED),
        ("own_constraints", ("sums", 2, 2, 1, 1), 2, "index is out of range"),  # a sum in itself
        ("own_constraints", ("sums", 0, 2, 1, 0), "angle", "malformed"),
        ("own_constraints", ("sums", 0), [None, None], "a sum has no part"),
        ("own_constraints", ("objective", 0), -1e-6, "lower bound has not been proved"),
        ("own_constraints", ("objective", 0), 1e-6, "upper bound has not been proved"),
        ("own_constraints", ("objective", 1, 2), -2e3, NOT_PROVED),
        ("highest_voltage", ("sense",), "either", "sense is unknown"),
        ("impossible_voltage", ("sums", 0, 1), 1.0, NOT_PROVED),
        ("discount", ("buses", 2, 7), 0.27, NOT_PROVED),  # less constant current
        ("discount", ("curves", 0, 3, 3), -100.0, NOT_PROVED),
        ("droop_control", ("curves", 0, 0), "flow", "malformed"),
        ("droop_control", ("branches", 2, 10), 1e-3, "not within the rating|" + NOT_PROVED),
        ("droop_control", ("branches", 2, 11), 1e-3, "not within the rating|" + NOT_PROVED),
    ],
)
def test_a_changed_problem(name, where, value, message, path):
    holder = (steps := stored(name))[0]["problem"]
    for key in where[:-1]:
        holder = holder[key]
    holder[where[-1]] = value
    assert_refused(steps, path, message)


@pytest.mark.parametrize(("name", "fact"), [("own_constraints", "part"), ("discount", "curve")])
def test_a_changed_multiplier(name, fact, path):
    for step in (steps := stored(name)):
        if fact in step.get("multipliers", {}):
            step["multipliers"][fact] = [-value for value in step["multipliers"][fact]]
    assert_refused(steps, path, NOT_PROVED)


@pytest.mark.parametrize("name", ["discount", "droop_control"])
def test_a_solution_on_another_piece_or_on_none(name, path):
    (piece,) = (solution := first(steps := stored(name), "solution")[1])["pieces"]
    for pieces, message in ([piece ^ 1], "limits of curve 0"), ([-1], "out of range"), ([], "malformed"):
        solution["pieces"] = pieces
        assert_refused([*steps[:2], solution, steps[-1]], path, rf"\(solution\): .*{message}")


@pytest.mark.parametrize(("below", "above"), [(1e-6, 1.0), (-1.0, -1e-6)])
def test_a_solution_beside_the_area_between_two_lines(below, above, path):
    head, links, *_, solution, last = stored("discount")
    piece = head["problem"]["curves"][0][3 + solution["pieces"][0]]
    piece[3], piece[5] = piece[3] + below, piece[5] + above
    assert_refused([head, links, solution, last], path, "not within the limits of curve 0")


def test_a_bound_on_a_sum_is_about_that_sum(path):
    """Sum 0 is the gen's 45 MW or so, and output 0 is less than 2 per unit."""
    *steps, _, _ = stored("own_constraints")
    bound = {"rule": "bound", "on": "sum", "index": 0, "side": -1, "weight": 0, "multipliers": {}, "factor": []}
    assert_refused(
        [*steps, bound | {"at": 3.0, "pattern": []}, {"rule": "conclusion", "upper": None}], path, "not prove"
    )


@pytest.mark.parametrize(
    "mention",
    [
        {"objective": [0, ["output", 0, 1]]},
        {"sums": [[None, None, [0, ["output", 0, 1]]]]},
        {"curves": [["output", 0, 1, [None, None, 0, -1, 0, 1]]]},
        {"curves": [["vm", 0, 0, [None, None, 0, -1, 0, 1]]]},
    ],
)
def test_no_exchange_moves_an_output_that_is_mentioned(mention, path):
    head, *steps = load(STORED.with_name("format_1") / "unlimited_pair.jsonl.gz")
    problem = head["problem"] | {"sense": "minimize", "objective": [0], "sums": [], "curves": []}
    problem["buses"] = [[*row, 0, 0] for row in problem["buses"]]
    problem["branches"] = [[*row[:11], *row[10:]] for row in problem["branches"]]
    assert ob.check_proof(store(path, [head | {"version": 2, "problem": problem}, *steps])).lower_bound > 0
    assert_refused([head | {"version": 2, "problem": problem | mention}, *steps], path, "an output is coupled")


def test_a_chain_of_sums_cannot_square_its_way_to_endless_numbers(path):
    head, links, *_, solution, _ = stored("least_losses")
    head["problem"]["sums"] = [[None, None, [3]], *([None, None, [0, ["square", k, 1]]] for k in range(100))]
    derive, conclusion = {"rule": "derive", "by": [["sums", [0]]]}, {"rule": "conclusion", "upper": None}
    assert_refused([head, links, derive, solution, conclusion], path, r"step 4 \(solution\): a sum is too large")


@pytest.mark.parametrize("name", ["own_constraints", "discount"])
def test_no_random_change_gets_a_false_claim_through(name, path):
    """The problem stays, and one end of the conclusion is made false."""
    rng = random.Random(0)
    for _ in range(40):
        head, *steps, last = stored(name)
        holder, key = rng.choice(list(places(rng.choice(steps))))
        old = holder[key] if isinstance(holder[key], int | float) else 1
        holder[key] = rng.choice([0, -old, 2 * old, old + 1, -1, 1e300, 5e-324, None, "sum", "square", [], {}])
        false_claim = rng.choice([{"lower": last["upper"] + 1e-3}, {"upper": last["lower"] - 1e-3}])
        assert_refused([head, *steps, last | false_claim], path, r"step \d+")
