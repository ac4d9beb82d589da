"""What pandapower users meet: nets that defeat runopp, infeasible nets, and saved results."""

import math

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
import simbench

import pp_opfbounds as ob
from pp_opfbounds.adapters.pandapower.internals import silence
from tests.ac.test_local import two_bus_net
from tests.cases import matpower_case, triangle
from tests.pandapower_nets.small_nets import since

SHIFTED = {
    "two buses": two_bus_net,
    "oberrhein": pn.mv_oberrhein,
    "cigre": pn.create_cigre_network_mv,
    "simbench mv": lambda: simbench.get_simbench_net("1-MV-rural--0-sw"),
    "simbench hv": lambda: simbench.get_simbench_net("1-HV-urban--0-sw"),
}


@pytest.mark.parametrize("name", SHIFTED)
def test_nets_with_150_degree_transformers_come_out_optimal(name):
    with silence():
        net = SHIFTED[name]()
    net.trafo["shift_degree"] = 150.0
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.85, 1.1
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 150.0
    certificate = ob.certify(net, time_limit=600)
    assert certificate.status == "optimal"
    certificate.write_solution(net)
    assert net.OPF_converged
    assert net.res_cost == pytest.approx(certificate.upper_bound)
    assert net.res_trafo_bounds.va_diff_degree_lower.between(90, 180).all()

    voltages = net.res_bus[["vm_pu", "va_degree"]].copy()
    pp.runpp(net, calculate_voltage_angles=True, init="dc", numba=False)
    np.testing.assert_allclose(net.res_bus[["vm_pu", "va_degree"]], voltages, atol=1e-4)


@pytest.mark.parametrize("name", ["case57", "case89pegase", "case145", "case_illinois200", "case300"])
def test_infeasible_nets_are_proved_so_and_their_suggestions_make_them_feasible(name):
    net = getattr(pn, name)()
    certificate = ob.certify(net)
    assert (certificate.status, certificate.lower_bound) == ("infeasible", math.inf)
    assert math.isnan(certificate.gap_percent)
    assert net.res_bus_bounds.isna().all().all()
    for element, index, limit, _, suggested in certificate.conflicts.itertuples(index=False):
        net[element].loc[index, limit] = suggested
    assert ob.certify(net, "soc").status in ("optimal", "bounded")


def test_a_file_that_converts_its_units_is_read_whole():
    certificate = ob.certify(matpower_case("case33bw"))
    assert certificate.status == "optimal"
    assert certificate.upper_bound == pytest.approx(78.35, abs=0.005)


@pytest.mark.parametrize(
    ("save", "load", "name"),
    [
        (pp.to_json, pp.from_json, "net.json"),
        (pp.to_pickle, pp.from_pickle, "net.p"),
        pytest.param(pp.to_excel, pp.from_excel, "net.xlsx", marks=since("3.2")),
    ],
)
def test_saved_bounds_do_not_move_inward(tmp_path, save, load, name):
    net = triangle()
    certificate = ob.certify(net, "qc-n")
    save(net, str(tmp_path / name))
    loaded = load(str(tmp_path / name))
    summary = loaded.res_opf_bounds.iloc[0]
    assert summary.status == certificate.status
    assert certificate.lower_bound * (1 - 1e-10) < summary.lower_bound < certificate.lower_bound
    assert summary.upper_bound > certificate.upper_bound
    for table in ("res_bus_bounds", "res_line_bounds"):
        columns = [column for column in net[table] if column.endswith(("_lower", "_upper"))]
        pd.testing.assert_frame_equal(
            loaded[table][columns], net[table][columns], rtol=0, atol=2e-15, check_index_type=False
        )


def test_a_second_call_leaves_nothing_stale():
    net = triangle()
    ob.certify(net)
    first = net.res_opf_bounds.fingerprint[0]
    net.load["p_mw"] *= 10
    ob.certify(net, local_solve=False)
    assert net.res_opf_bounds.status.tolist() == ["infeasible"]
    assert net.res_opf_bounds.fingerprint[0] != first
    assert net.res_line_bounds.isna().all().all()
