"""Problems and failures on which a careless bound would be false."""

import math
from dataclasses import replace

import clarabel
import numpy as np
import pandapower as pp
import pytest

import pp_opfbounds as ob
from pp_opfbounds.conic.solvers import clarabel as engine
from pp_opfbounds.relaxations import recipes
from pp_opfbounds.tightening.sweep import Sweep
from tests.cases import assert_within_limits, best_cost, pglib, triangle
from tests.pandapower_nets.random_nets import empty_net


def ring(size):
    """A lossy ring, with voltages held near 1 pu by condensers, and a source that is paid to produce.

    The most is produced with a whole turn of angle around the ring, as far as the ratings allow one.
    """
    net = empty_net(100.0)
    pp.create_buses(net, size, 110.0, min_vm_pu=0.99, max_vm_pu=1.01)
    for bus in range(size):
        pp.create_line_from_parameters(net, bus, (bus + 1) % size, 1, 1, 121, 0, 0.56, max_loading_percent=100)
        pp.create_sgen(net, bus, 0, min_p_mw=0, max_p_mw=5, min_q_mvar=-200, max_q_mvar=200, controllable=True)
        pp.create_poly_cost(net, bus, "sgen", -1.0)
    pp.create_ext_grid(net, 0, min_p_mw=0, max_p_mw=0, min_q_mvar=0, max_q_mvar=0)
    return net


@pytest.mark.parametrize("relaxation", ["qc", "qc-n", "socpa", "iqc", "sdp-n+qc+lnc"])
def test_a_ring_may_carry_a_whole_turn(relaxation):
    net, size = ring(6), 6
    loss_per_line = 100 * (1 / (1 / 121 + 1j)).real * abs(1 - np.exp(2j * np.pi / size)) ** 2
    assert ob.certify(net, relaxation, local_solve=False).lower_bound <= -size * loss_per_line
    assert_within_limits(net, net.bus.min_vm_pu * 0 + 1, net.bus.index.to_series() * 360 / size)


@pytest.mark.parametrize("relaxation", ["soc", "sdp-n+qc+lnc", "ssdp", "qc-b", "auto"])
@pytest.mark.parametrize("noise", [1e-4, 1.0, 1e6, np.nan])
def test_a_solver_that_returns_noise_proves_nothing_false(monkeypatch, relaxation, noise):
    rng, solve = np.random.default_rng(0), engine.solve

    def noisy(*arguments):
        for answer in solve(*arguments):
            duals = answer.duals * (1 + noise * rng.normal(size=len(answer.duals)))
            yield replace(answer, duals=duals, x=answer.x + min(1.0, noise) * rng.normal(size=len(answer.x)))

    reference = ob.certify(pglib("case3_lmbd")).limits.bus
    monkeypatch.setattr(engine, "solve", noisy)
    certificate = ob.certify(pglib("case3_lmbd"), relaxation, local_solve=False, time_limit=1, n_jobs=1)
    assert certificate.lower_bound <= best_cost("case3_lmbd")
    assert reference.vm_pu.between(
        certificate.limits.bus.vm_pu_lower - 1e-7, certificate.limits.bus.vm_pu_upper + 1e-7
    ).all()


def test_a_panic_of_the_solver_costs_one_step(monkeypatch):
    class Panic(BaseException):
        pass

    calls, real = [], clarabel.DefaultSolver

    def sometimes(*arguments):
        calls.append(1)
        if len(calls) in (1, 2, 5):
            raise Panic
        return real(*arguments)

    monkeypatch.setattr(clarabel, "DefaultSolver", sometimes)
    assert ob.certify(pglib("case3_lmbd__api"), solver="clarabel").status == "optimal"
    assert len(calls) > 5


def assert_dropped_aloud(certificate):
    assert (certificate.status, certificate.lower_bound, certificate.limits.hold_for) == (
        "bounded",
        -math.inf,
        "feasible",
    )
    assert certificate.limits.vm_shrinkage_percent == pytest.approx(0, abs=1e-6)
    assert "was dropped" in certificate.notes[0]
    assert "bug" in str(certificate)


def test_a_broken_cut_is_reported_and_certifies_nothing(monkeypatch):
    monkeypatch.setitem(recipes.PARTS, "lnc", lambda model: model.add(model.cost >= 5900.0))
    assert_dropped_aloud(ob.certify(pglib("case3_lmbd"), "soc+lnc"))


def test_a_net_that_is_infeasible_by_less_than_the_tolerance_does_not_raise():
    net = triangle()
    net.line["r_ohm_per_km"] = 0.0
    net.ext_grid["max_p_mw"] = 30 - 2e-5
    certificate = ob.certify(net)
    assert certificate.lower_bound <= certificate.upper_bound
    assert certificate.status in ("optimal", "infeasible")


@pytest.mark.parametrize("relaxation", ["soc", "qc-n", "auto"])
def test_a_concave_cost_is_relaxed_and_auto_finds_the_better_end(relaxation):
    net = triangle()
    net.line["max_loading_percent"] = 200.0
    net.poly_cost.loc[1, ["cp1_eur_per_mw", "cp2_eur_per_mw2"]] = 70.0, -0.45
    ends = []
    for p_mw in (0.0, 60.0):
        net.gen[["min_p_mw", "max_p_mw"]] = p_mw
        ends.append(ob.certify(net).upper_bound)
    net.gen[["min_p_mw", "max_p_mw"]] = 0.0, 150.0
    net.ext_grid["min_p_mw"] = 31.0
    certificate = ob.certify(net, relaxation)
    assert certificate.lower_bound <= min(ends)
    if relaxation == "auto":
        assert certificate.status == "optimal"


def test_two_unlimited_units_on_one_bus():
    net = triangle()
    net.ext_grid[["min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"]] = np.nan
    gen = pp.create_gen(net, 0, 0, controllable=True)
    cost = pp.create_poly_cost(net, gen, "gen", 1.0, cp2_eur_per_mw2=0.001)
    certificate = ob.certify(net)
    certificate.write_solution(net)
    assert certificate.status == "optimal"
    assert net.res_gen.p_mw[gen] == pytest.approx((40 - 1) / (2 * 0.001), rel=1e-4)

    net.poly_cost.loc[cost, "cp2_eur_per_mw2"] = 0.0
    with pytest.raises(ob.InputError, match=f"ext_grid 0 and gen {gen}"):
        ob.certify(net)
    net.poly_cost.loc[cost, "cp1_eur_per_mw"] = 40.0
    assert ob.certify(net).status == "optimal"


def test_a_net_without_voltage_or_loading_limits():
    certificate = ob.certify(triangle(limited=False))
    assert certificate.status == "optimal"
    assert certificate.upper_bound <= ob.certify(triangle()).upper_bound


def test_current_and_apparent_limits_are_different_problems():
    net = triangle()
    net.line["max_loading_percent"] = 68.0
    net.ext_grid["vm_pu"] = 1.045
    current, apparent = (ob.certify(net, flow_limit=kind, target_gap_percent=1e-3) for kind in ("current", "apparent"))
    assert current.upper_bound < apparent.lower_bound


def test_a_single_bus_and_a_cost_of_zero():
    net = empty_net()
    pp.create_load(net, pp.create_bus(net, 20.0), 2.0)
    pp.create_ext_grid(net, 0)
    for relaxation in ("auto", "sdp-n+qc+lnc", "s34a", "qc-b"):
        assert ob.certify(net, relaxation).lower_bound == pytest.approx(2.0, abs=1e-6)
    pp.create_poly_cost(net, 0, "ext_grid", 0.0)
    certificate = ob.certify(net)
    assert (certificate.status, certificate.gap_percent) == ("optimal", 0.0)


def test_no_time_at_all_still_gives_a_true_bound():
    for relaxation in ("auto", "sdp-n+qc+lnc", "s34a"):
        certificate = ob.certify(pglib("case14_ieee"), relaxation, time_limit=0)
        assert (certificate.status, certificate.upper_bound) == ("undecided", math.inf)
        assert -math.inf < certificate.lower_bound < best_cost("case14_ieee")
        assert "Try" in str(certificate)


def test_a_broken_cut_that_empties_the_region_under_the_cutoff_is_reported_too(monkeypatch):
    def with_a_false_row(parts, *arguments, **options):
        return Sweep((*parts, lambda model: model.add(model.w >= 1.3)), *arguments, **options)

    monkeypatch.setattr("pp_opfbounds.search.auto.narrowing.Sweep", with_a_false_row)
    assert_dropped_aloud(ob.certify(pglib("case3_lmbd__api")))


def test_an_unlimited_unit_beside_a_very_short_unrated_line():
    net = empty_net(1.0)
    pp.create_buses(net, 2, 380.0, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_line_from_parameters(net, 0, 1, 0.1, 0.03, 0.25, 0, 1.0)
    pp.create_load(net, 1, 50.0)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0), "ext_grid", 10.0)
    pp.create_poly_cost(net, pp.create_sgen(net, 0, 0, min_p_mw=0, controllable=True), "sgen", 20.0)
    certificate = ob.certify(net)
    assert certificate.status == "optimal"
    assert certificate.upper_bound == pytest.approx(500, rel=1e-4)
