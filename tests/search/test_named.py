import copy
from contextlib import nullcontext

import pandapower as pp
import pandapower.networks as pn
import pytest

import pp_opfbounds as ob
from pp_opfbounds.runtime.budget import Budget
from tests.cases import assert_within_limits, best_cost, matpower_case, pglib, reference_rows, triangle
from tests.pandapower_nets.random_nets import meshed_net
from tests.pandapower_nets.small_nets import assert_unchanged

SHIPPED = [
    r for r in reference_rows("published-gaps.csv") if r["case"].startswith("matpower/") and int(r["buses"]) <= 57
]
# The NESTA cases case3_lmbd and case5_pjm live on in PGLib, with the same costs.
SHIPPED += [r for r in reference_rows("published-gaps.csv") if r["case"].endswith(("case3_lmbd.m", "case5_pjm.m"))]


def bound(case, relaxation, **options):
    return ob.certify(case, relaxation, local_solve=False, **options).lower_bound


@pytest.mark.parametrize("row", SHIPPED, ids=lambda row: f"{row['case']}-{row['relaxation']}")
def test_published_gaps(row):
    folder, name = row["case"].split("/")
    case = matpower_case(name) if folder == "matpower" else pglib(name.removeprefix("nesta_").removesuffix(".m"))
    gap, published = (
        100 * (1 - bound(case, row["relaxation"]) / float(row["ac_cost"])),
        float(row["gap_percent"]),
    )
    assert gap > -1e-4
    if row["match"] == "equal":
        assert gap == pytest.approx(published, abs=0.02)
    else:
        assert gap <= 1.05 * published + 0.1


@pytest.mark.parametrize(
    "row",
    [r for r in reference_rows("pglib-small.csv") if int(r["buses"]) <= 118],
    ids=lambda row: row["case"],
)
def test_pglib_soc_baseline(row):
    gap = 100 * (1 - bound(pglib(row["case"].removeprefix("pglib_opf_")), "soc+lnc") / float(row["ac_cost"]))
    assert -1e-4 < gap <= float(row["soc_gap"]) + 0.02


def assert_true_of_runopp(net, relaxation):
    pp.runopp(net, numba=False)
    before = copy.deepcopy(net)
    certificate = ob.certify(net, relaxation)
    assert certificate.runopp_cost == pytest.approx(net.res_cost)
    assert certificate.lower_bound <= net.res_cost * (1 + 1e-5)
    assert certificate.max_violation <= 1e-6
    assert certificate.limits.hold_for == "feasible"
    assert_within_limits(net, net.res_bus.vm_pu, net.res_bus.va_degree)
    assert_unchanged(net, before, skip=tuple(name for name in net if name.endswith("_bounds")))
    return certificate


@pytest.mark.parametrize("name", ["case6ww", "case9", "case14", "case24_ieee_rts", "case30", "case33bw", "case39"])
def test_the_strongest_published_relaxation_on_pandapowers_nets(name):
    net = getattr(pn, name)()
    assert assert_true_of_runopp(net, "sdp-n+qc+lnc").gap_percent < 1
    angles = net.res_line_bounds.dropna()
    assert (angles.va_diff_degree_upper - angles.va_diff_degree_lower < 90).all()


@pytest.mark.parametrize(
    ("seed", "relaxation"),
    list(enumerate(["sdp-n+qc+lnc"] * 4 + ["iqc-n", "qc-b", "s34a", "ssdp", "soc-n+lnc"])),
)
def test_random_meshed_nets(seed, relaxation):
    assert assert_true_of_runopp(meshed_net(seed), relaxation).gap_percent < 25


@pytest.mark.parametrize("case", ["case5_pjm", "case14_ieee__sad", "case24_ieee_rts__api"])
@pytest.mark.parametrize("base", ["soc", "qc", "sdp"])
def test_adding_a_part_never_weakens_a_bound(case, base):
    plain = bound(pglib(case), base)
    parts = ["qc", "lnc", "arctan", "cycles", "sdpcuts", "trilinear", "dv", "current"]
    singles = [bound(pglib(case), f"{base}+{part}") for part in parts]
    assert min(singles) >= plain * (1 - 1e-5)
    assert max(singles) <= best_cost(case)
    assert (max(singles) > plain * (1 + 1e-6)) == ((base, case) != ("sdp", "case14_ieee__sad"))


def test_names_ignore_case_and_unknown_ones_list_the_valid():
    assert bound(triangle(), " SDP + LNC") == pytest.approx(bound(triangle(), "sdp+lnc"))
    for name in ("socp", "qc-x", "qc+magic", "", "auto+lnc", None):
        with pytest.raises(ob.InputError, match=r"soc, qc, sdp, socpa, s34a, ssdp, iqc.*\+lnc.*\+sdpcuts"):
            ob.certify(triangle(), name)


@pytest.mark.parametrize(
    "options",
    [{"time_limit": -1}, {"time_limit": "soon"}, {"target_gap_percent": float("nan")}, {"n_jobs": 0}, {"executor": 3},
     {"solver": "gurobi"}, {"nlp_solver": "knitro"}, {"flow_limit": "S"}, {"calculate_angles": False}],
)  # fmt: skip
def test_bad_options_are_named_and_leave_no_tables(options):
    net = triangle()
    with pytest.raises(ob.InputError, match=next(iter(options))):
        ob.certify(net, **options)
    assert "res_opf_bounds" not in net


@pytest.mark.parametrize("solver", ["clarabel", "builtin"])
def test_the_memory_guard_of_sdp_follows_the_solver(monkeypatch, solver):
    monkeypatch.setattr("pp_opfbounds.search.named._MOST_GIGABYTES", 0.02)
    with pytest.raises(ob.InputError, match=r"too meshed.*GB.*'auto'"):
        ob.certify(pglib("case2383wp_k"), "sdp", time_limit=0, solver=solver)
    with pytest.raises(ob.InputError) if solver == "clarabel" else nullcontext():
        ob.certify(pglib("case162_ieee_dtc"), "sdp", time_limit=0, solver=solver)


@pytest.mark.parametrize(("solver", "stages"), [("clarabel", {"soc"}), ("builtin", {"soc", "sdp"})])
def test_an_sdp_that_cannot_fit_into_the_time_limit_is_left_out_with_a_note(monkeypatch, solver, stages):
    monkeypatch.setattr(Budget, "elapsed", 0.0)
    certificate = ob.certify(pglib("case162_ieee_dtc"), "sdp", time_limit=1, local_solve=False, solver=solver)
    assert set(certificate.history.stage) == stages
    assert any("time limit" in note for note in certificate.notes) == ("sdp" not in stages)
