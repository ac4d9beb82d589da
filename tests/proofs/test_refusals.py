"""The checker says no: to a changed file it refuses, or proves only what is true."""

import copy
import gzip
import math
import random
import tracemalloc
from contextlib import nullcontext
from unittest import mock

import pytest

import pp_opfbounds as ob
from pp_opfbounds.checker import reading
from pp_opfbounds.checker.problem import Problem
from pp_opfbounds.checker.ranges import UNIT, within
from pp_opfbounds.checker.replay import Replay
from pp_opfbounds.tightening.sweep import Sweep
from tests.cases import best_cost, pglib
from tests.proofs.files import concave, load, overloaded, store, unlimited_pair, without_tightening


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    path, steps = tmp_path_factory.mktemp("proofs") / "proof", {}
    nets = {
        "branched": concave(),
        "traded": unlimited_pair(),
        "infeasible": overloaded(),
        "tightened": pglib("case3_lmbd__api"),
    }
    for name, net in nets.items():
        with without_tightening() if name == "branched" else nullcontext():
            ob.certify(net, proof=path, n_jobs=1, target_gap_percent=0.01)
        steps[name] = load(path)
    return steps


@pytest.fixture
def proofs(originals):
    return copy.deepcopy(originals)


@pytest.fixture
def refused(tmp_path):
    def assert_refused(steps, message):
        with pytest.raises(ob.InputError, match=message):
            ob.check_proof(store(tmp_path / "changed", steps))

    return assert_refused


def first(steps, rule, **fields):
    """Return the line number of the first such step, and the step."""
    return next((line, s) for line, s in enumerate(steps, 1) if s.get("rule") == rule and s.items() >= fields.items())


def test_a_changed_multiplier(proofs, refused):
    steps = proofs["tightened"]
    line, step = first(steps, "bound", on="flow")
    step["multipliers"]["balance"][0] += 10.0
    refused(steps, rf"step {line} \(bound\): its multipliers do not prove")


def test_a_changed_limit(proofs, refused):
    steps = copy.deepcopy(proofs["tightened"])
    line, step = first(steps, "bound", on="flow")
    step["at"] += 0.5 * step["side"]
    refused(steps, rf"step {line} \(bound\)")
    line, step = first(steps := proofs["tightened"], "limits")
    step["vm"][0][1] += 1e-3
    refused(steps, rf"step {line} \(limits\): the range of vm 0 has not been proved")


@pytest.mark.parametrize("name", ["branched", "tightened"])
def test_a_claim_one_bit_beyond_what_is_proved(name, proofs, refused):
    *steps, last = proofs[name]
    refused([*steps, last | {"lower": math.nextafter(last["lower"], math.inf)}], "lower bound has not been proved")
    refused([*steps, last | {"lower": None}], "lower bound has not been proved")
    refused([*steps, last | {"upper": math.nextafter(last["upper"], 0.0)}], "upper bound has not been proved")


def test_a_changed_problem(proofs, refused):
    for name, table, row, column, factor in [("tightened", "buses", 2, 2, 0.9), ("infeasible", "branches", 1, 10, 2.0)]:
        proofs[name][0]["problem"][table][row][column] *= factor
        refused(proofs[name], r"step \d+ ")
    proofs["branched"][0]["problem"]["outputs"][0][2][1] *= 0.99
    refused(proofs["branched"], "lower bound has not been proved|multipliers")


def test_a_dropped_branch(proofs, refused):
    steps = proofs["branched"]
    start, _ = first(steps, "split", on="output")
    end = start + first(steps[start:], "close")[0]
    is_bound = [step.get("rule") == "bound" for step in steps]
    refused([s for k, s in enumerate(steps) if not (start <= k < end and is_bound[k])], "lower bound has not been")
    refused([s for k, s in enumerate(steps) if not (k >= end and is_bound[k])], "lower bound has not been")
    refused([*steps[: start - 1], *steps[start:]], "has not been proved")
    refused([*steps[: end - 1], steps[-1]], "a case is still open")


def test_limits_of_a_closed_case_are_gone(proofs, refused):
    steps = proofs["branched"]
    start, _ = first(steps, "split", on="output")
    end = start + first(steps[start:], "close")[0]
    bound = first(steps[start:], "bound")[1]
    refused([*steps[:end], bound, steps[-1]], "no limits are stated")
    refused([*steps[:end], {"rule": "limits"}, bound, steps[-1]], "has not been proved")


def test_a_cutoff_caps_the_bound(proofs, refused):
    head, links, *_ = proofs["tightened"]
    cutoff = [{"rule": "split", "on": "cost", "index": 0, "side": -1, "at": -1.0}, {"rule": "close"}]
    refused([head, links, *cutoff, *proofs["tightened"][2:]], "lower bound has not been proved")


def test_an_exchange_that_may_pay_or_comes_late(proofs, refused):
    steps = copy.deepcopy(proofs["traded"])
    steps[0]["problem"]["outputs"][0][2][1] *= 1 + 1e-15
    refused(steps, r"\(exchange\): a trade may pay")
    steps = proofs["traded"]
    refused([*steps[:3], first(steps, "exchange")[1] | {"threshold": -1}, steps[-1]], "threshold is negative")
    refused([*steps[:-1], first(steps, "exchange")[1], steps[-1]], "too late")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda step: step["point"].__setitem__(4, step["point"][4] + 1e-9), "test for a zero|not within"),
        (lambda step: step.update(radius=0.01), "not within|test for a zero"),
        (lambda step: step.update(weights=[0] * len(step["weights"])), "test for a zero"),
        (lambda step: step.update(scales=[0] * len(step["scales"])), "left out is not zero"),
        (lambda step: step.update(scales=step["scales"][:-1]), "malformed"),
        (lambda step: step.update(factor=[2 * value for value in step["factor"]]), "test for a zero"),
    ],
)
def test_a_changed_solution(change, message, proofs, refused):
    change(first(proofs["tightened"], "solution")[1])
    refused(proofs["tightened"], rf"\(solution\): .*({message})")


def test_a_solution_beyond_a_limit_by_one_bit(proofs, refused):
    steps = proofs["tightened"]
    step = first(steps, "solution")[1]
    steps[0]["problem"]["buses"][0][1] = math.nextafter(step["point"][0] + step["correction"][0], 0.0)
    refused([*steps[:2], step, steps[-1]], "not within the limits of bus 0")


def places(value):
    for key, item in value.items() if isinstance(value, dict) else enumerate(value):
        yield value, key
        if isinstance(item, dict | list):
            yield from places(item)


@pytest.mark.parametrize("name", ["branched", "traded", "tightened"])
def test_no_random_change_gets_a_false_claim_through(name, originals, tmp_path):
    """The problem stays, and one end of the conclusion is made false."""
    rng, (head, *steps, last) = random.Random(0), originals[name]
    gap = 1e-6 * last["upper"]
    false_claims = [last | {"lower": last["upper"] + gap}, last | {"upper": last["lower"] - gap}]
    for _ in range(60):
        changed = copy.deepcopy(steps)
        holder, key = rng.choice(list(places(rng.choice(changed))))
        old = holder[key] if isinstance(holder[key], int | float) else 1
        holder[key] = rng.choice(
            [0, -old, 2 * old, old + 1, -1, 1e300, -1e300, 5e-324, math.nan, None, True, "vm", [], {}]
        )
        with pytest.raises(ob.InputError, match=r"step \d+"):
            ob.check_proof(store(tmp_path / "changed", [head, *changed, rng.choice(false_claims)]))


def test_a_false_cut_in_the_package_reaches_neither_the_file_nor_the_certificate(tmp_path, monkeypatch):
    def false_cut(model):
        model.state("plane_min", model.pairs.index, model.w[model.network.pairs.from_bus] >= 1.2)

    case, path = pglib("case3_lmbd"), tmp_path / "proof"
    monkeypatch.setattr("pp_opfbounds.search.auto.state.BASE", (false_cut,))
    assert ob.certify(case, local_solve=False, n_jobs=1, target_gap_percent=10).lower_bound > best_cost("case3_lmbd")
    certificate = ob.certify(case, local_solve=False, n_jobs=1, target_gap_percent=10, proof=path)
    assert certificate.lower_bound <= ob.check_proof(path, case).lower_bound <= best_cost("case3_lmbd")
    assert any("the checker confirmed less" in note for note in certificate.notes)


@pytest.mark.parametrize("below", [0.02, 1.0])
def test_limits_from_a_false_cut_do_not_reach_the_tables(below, tmp_path, monkeypatch):
    def with_a_false_row(parts, *arguments, **options):
        return Sweep((*parts, lambda model: model.add(model.w <= vm.max() ** 2 - below)), *arguments, **options)

    def keeps_the_optimum(certificate):
        return (vm <= certificate.limits.bus.vm_pu_upper + 1e-7).all()

    case, path = pglib("case3_lmbd__api"), tmp_path / "proof"
    vm, options = ob.certify(case).limits.bus.vm_pu, {"local_solve": False, "n_jobs": 1, "target_gap_percent": 1}
    monkeypatch.setattr("pp_opfbounds.search.auto.narrowing.Sweep", with_a_false_row)
    assert not keeps_the_optimum(ob.certify(case, **options))
    certificate = ob.certify(case, proof=path, **options)
    assert keeps_the_optimum(certificate)
    assert certificate.lower_bound <= ob.check_proof(path).lower_bound <= best_cost("case3_lmbd__api")


def test_a_chain_of_derivations_cannot_square_its_way_to_endless_numbers():
    count, line = 40, [1, -10, -1, 10, -1, 10, 1, -10]
    stated = {"flow_limit": "current", "units": [], "outputs": [], "segments": [], "couplings": []}
    stated["buses"] = [[0.5, 2, 1, 1, 0, 0, None]] * (count + 1)
    stated["branches"] = [[k, k + 1, *line, None, None, None] for k in range(count)]
    replay = Replay(Problem(stated), {"rule": "links", "links": [[k, k + 1, 1, 0, False] for k in range(count)]})
    replay.known.ranges["flow"][0] = replay.known.ranges["flow"][2 * count] = within(UNIT << 20)
    for k in range(10):
        replay.take({"rule": "derive", "by": [["port", [k]], ["balance", [k + 1, count + k + 2]]]})
    assert UNIT << 100 < max(flow.size for flow in replay.known.ranges["flow"] if flow.size < math.inf) <= UNIT << 200


HEAD = b'{"format":"pp_opfbounds proof","version":1}\n'


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "step 1: the file ends without a conclusion"),
        (b"\n" * 10**6, "step 1: the line is not a JSON object"),
        (b'{"format":"pp_opfbounds checkpoint"}\n', "step 1: this is not a proof file"),
        (HEAD.replace(b"1", b"3"), "step 1: the format's version"),
        (HEAD + b'{"a":' + b"[" * 10**5, "step 2: the nesting"),
        (HEAD + b'{"a":"]]]]]]]]]]","b":' + b"[" * 9, "step 2: the nesting"),
        (HEAD + b'{"a":' + b"7" * 10**5 + b"}", "step 2: a number has too many digits"),
        (HEAD + b'{"a":"' + b" " * reading.LONGEST_LINE, "step 2: the line has over"),
        (HEAD + b'{"rule":"conclusion","rule":"conclusion"}', "step 2: a field is given twice"),
        (HEAD + b'{"rule":"conclusion"}', "step 1: it is malformed"),
        (HEAD + b'{"\xff":1}', "step 2: it is malformed"),
    ],
    ids=range(11),
)
def test_oversized_and_foreign_files(content, message, tmp_path):
    (tmp_path / "file").write_bytes(gzip.compress(content, 1))
    with pytest.raises(ob.InputError, match=message):
        ob.check_proof(tmp_path / "file")


def test_damage_is_found_before_any_arithmetic(originals, tmp_path, monkeypatch):
    path = store(tmp_path / "proof", originals["tightened"])
    whole = path.read_bytes()
    monkeypatch.setattr("pp_opfbounds.checker.replay.Problem", lambda _: pytest.fail("the problem was read"))
    flipped = whole[:2000] + bytes([whole[2000] ^ 1]) + whole[2001:]
    without_end = gzip.compress(gzip.decompress(whole).rpartition(b'{"rule": "conclusion"')[0])
    for content in (
        whole[: len(whole) // 2],
        whole[:-1],
        flipped,
        gzip.decompress(whole),
        whole + b"junk",
        without_end,
    ):
        path.write_bytes(content)
        with pytest.raises(ob.InputError, match=r"step \d+: "):
            ob.check_proof(path)
    path.write_bytes(whole)
    for limit in ("MOST_BYTES", "MOST_UNPACKED", "MOST_LINES"):
        with monkeypatch.context() as patch:
            patch.setattr(reading, limit, 5)
            with pytest.raises(ob.InputError, match=r"over 5 bytes|too long"):
                ob.check_proof(path)
    with pytest.raises(ob.InputError, match="no such file"):
        ob.check_proof(tmp_path / "missing")


@pytest.mark.parametrize("filling", [b'"', b'"ab",', b"0.1,"])
def test_a_small_file_cannot_ask_for_much_memory(filling, tmp_path):
    (tmp_path / "file").write_bytes(gzip.compress(b'{"a":[' + filling * (6 * 10**7 // len(filling)) + b"0]}\n"))
    tracemalloc.start()
    try:
        with pytest.raises(ob.InputError, match="step 1: the line has over"):
            ob.check_proof(tmp_path / "file")
        assert tracemalloc.get_traced_memory()[1] < 5e7
    finally:
        tracemalloc.stop()


def test_a_lack_of_memory_is_not_blamed_on_the_file(originals, tmp_path, monkeypatch):
    monkeypatch.setattr("pp_opfbounds.checker.replay.Problem", mock.Mock(side_effect=MemoryError))
    with pytest.raises(ob.InputError, match="the memory ran out"):
        ob.check_proof(store(tmp_path / "proof", originals["tightened"]))
