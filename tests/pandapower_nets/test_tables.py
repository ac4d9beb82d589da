import copy
from enum import StrEnum

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from pp_opfbounds.adapters.pandapower import read_net
from pp_opfbounds.adapters.pandapower.internals import silence
from pp_opfbounds.adapters.source import Tables
from tests.pandapower_nets.random_nets import net_of_all_elements
from tests.pandapower_nets.small_nets import assert_unchanged, feeder, since, solved

NAMES = [f"res_{name}_bounds" for name in ("opf", "bus", "line", "trafo", "trafo3w", "impedance")]
SUMMARY = {
    "status": StrEnum("Status", ["undecided"]).undecided,
    "lower_bound": 5311.91184417,
    "upper_bound": np.inf,
    "gap_percent": np.nan,
    "fingerprint": "0123456789abcdef0123456789abcdef",
}


def tables_of(source, summary=SUMMARY):
    """Return tables in which each value tells its row in the case."""
    bus, branch = (rows.where(rows >= 0) for rows in (source.bus_rows, source.branch_rows))
    return Tables(
        summary,
        pd.DataFrame({"vm_pu_lower": bus, "vm_pu_upper": (1 + bus / 3).round(11)}),
        pd.DataFrame(
            {
                "va_diff_degree_lower": branch,
                "vm_diff_pu_upper": (1e-3 * branch / 7).round(12),
                "p_from_mw_lower": branch - np.inf,
            }
        ),
    )


@pytest.fixture(scope="module")
def written():
    net = net_of_all_elements(0)
    before, source = copy.deepcopy(net), read_net(net)
    source.write_tables(tables_of(source))
    assert_unchanged(net, before, skip=tuple(NAMES))
    return source


def test_tables_have_the_nets_rows_in_its_order(written):
    net = written.net
    assert net.res_opf_bounds.columns.tolist() == list(SUMMARY)
    assert type(net.res_opf_bounds.status[0]) is str
    for element in ("bus", "line", "trafo", "trafo3w", "impedance"):
        pd.testing.assert_index_equal(net[f"res_{element}_bounds"].index, net[element].index)
    assert net.res_line_bounds.va_diff_degree_lower[30] == written.branch_rows["line", 30, ""]
    assert net.res_line_bounds[~net.line.in_service].isna().all(axis=None)
    assert net.res_bus_bounds.vm_pu_lower.isna().sum() == 3


def test_winding_goes_before_the_unit(written):
    table = written.net.res_trafo3w_bounds
    assert table.columns[:3].tolist() == [
        "va_diff_hv_degree_lower",
        "vm_diff_hv_pu_upper",
        "p_from_hv_mw_lower",
    ]
    for winding in ("hv", "mv", "lv"):
        assert table.at[4, f"va_diff_{winding}_degree_lower"] == written.branch_rows["trafo3w", 4, winding]


def test_second_call_leaves_nothing_stale(written):
    net = copy.deepcopy(written.net)
    net.impedance = net.impedance.iloc[:0]
    source = read_net(net)
    tables = tables_of(source)
    source.write_tables(Tables(None, tables.bus[["vm_pu_lower"]], tables.branch))
    assert [name for name in NAMES if name not in net] == ["res_opf_bounds", "res_impedance_bounds"]
    assert net.res_bus_bounds.columns.tolist() == ["vm_pu_lower"]


def test_net_without_branches():
    net = feeder()
    net.line = net.line.iloc[:0]
    source = solved(net)
    source.write_tables(tables_of(source))
    assert [name for name in NAMES if name in net] == NAMES[:2]


@pytest.mark.parametrize(
    ("kind", "suffix"), [("json", "json"), ("pickle", "p"), pytest.param("excel", "xlsx", marks=since("3.2"))]
)
def test_tables_survive_saving_exactly(written, tmp_path, kind, suffix):
    path = str(tmp_path / f"net.{suffix}")
    with silence():
        getattr(pp, f"to_{kind}")(written.net, path)
        loaded = getattr(pp, f"from_{kind}")(path)
    for name in NAMES:
        expected = written.net[name]
        if kind == "json":
            expected = expected.replace([np.inf, -np.inf], np.nan)
        pd.testing.assert_frame_equal(loaded[name], expected, check_exact=True, check_dtype=False, check_like=True)
