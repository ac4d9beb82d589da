"""Every use of pandapower's private names: the steps of `runpp` before and after its solver."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandapower.auxiliary import _init_runpp_options, pandapowerNet
from pandapower.pd2ppc import _pd2ppc
from pandapower.results import _copy_results_ppci_to_ppc, _extract_results, init_results

from pp_opfbounds.adapters.pandapower.new_nets import bare_net
from pp_opfbounds.arrays import Bools, Floats, Ints
from pp_opfbounds.errors import InputError
from pp_opfbounds.runtime.host import hushed

_UNUSED_OPTIONS = {
    **dict.fromkeys(("enforce_p_lims", "enforce_q_lims", "voltage_depend_loads", "lightsim2grid"), False),
    **dict.fromkeys(("distributed_slack", "tdpf"), False),
    **{"algorithm": "nr", "init": "flat", "max_iteration": 1, "tolerance_mva": 1e-8},
    "check_connectivity": True,  # Without it, runpp has the same grid or no solution.
}
"""These are for runpp's solver, or for what is read from the tables here."""


class Matrices(NamedTuple):
    """The grid as `runpp` gives it to its solver, in MW and degrees, and where each element went. Row -1 is nowhere."""

    bus: Floats
    branch: Floats
    bus_rows: Ints
    is_representative: Bools
    """For each bus, whether it stands for those that are fused with it."""
    inner_rows: dict[str, Ints]
    """The bus inside each trafo3w and each xward."""
    branch_rows: dict[str, Ints]
    """By table, the row of each element. A trafo3w has all HV windings first, then MV, then LV."""
    has_angles: bool
    state: pandapowerNet
    """The net with all that pandapower needs to make result tables."""


@contextmanager
def silence() -> Iterator[None]:
    """Hold back pandapower's logging and warnings."""
    with hushed("pandapower"), np.errstate(all="ignore"):
        yield


def last_opf_options(net: pandapowerNet) -> dict[str, Any]:
    """Return the options of the net's last calculation if that was an AC OPF, and else none."""
    options = net.get("_options") or {}
    return options if options.get("mode") == "opf" and not last_run_was_dc(net) else {}


def last_run_was_dc(net: pandapowerNet) -> bool:
    return not (net.get("_options") or {}).get("ac", True)


def copy_inputs(net: pandapowerNet) -> pandapowerNet:
    """Return a net with its own input tables and no results. Types and profiles are shared."""
    copy = bare_net()
    for key, value in net.items():
        if key.startswith("_empty_res"):
            copy[key] = value
        elif not key.startswith(("_", "res_")):
            copy[key] = value.copy() if isinstance(value, pd.DataFrame) else value
    return copy


def convert(inputs: pandapowerNet, tables: dict[str, pd.DataFrame], options: dict[str, Any]) -> Matrices:
    """Convert a copy from `copy_inputs`, with these tables in place of its own."""
    net = bare_net()
    net.update(inputs, **tables)
    net["_pd2ppc_lookups"] = dict.fromkeys(("bus", "bus_dc", "ext_grid", "gen", "branch", "branch_dc"))
    try:
        _init_runpp_options(net, **options | _UNUSED_OPTIONS)
        net["_ppc"], solved = _pd2ppc(net)
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError, UserWarning) as error:
        raise InputError(f"pandapower cannot convert this net: {type(error).__name__}: {error}") from error
    net["_ppci"], lookups, is_kept = solved, net._pd2ppc_lookups, solved["internal"]["branch_is"]

    def bus_rows(labels: Any) -> Ints:
        rows = lookups["bus"][labels]
        return np.where(rows < len(solved["bus"]), rows, -1)

    rows = np.where(is_kept, np.cumsum(is_kept) - 1, -1)
    branch_rows = {name: rows[start:end] for name, (start, end) in lookups["branch"].items()}
    if "switch" in branch_rows:
        closed, branch_rows["switch"] = branch_rows["switch"], np.full(len(net.switch), -1)
        branch_rows["switch"][net._impedance_bb_switches] = closed
    labels = net.bus.index.to_numpy()
    return Matrices(
        solved["bus"],
        solved["branch"],
        bus_rows(labels),
        ~lookups["merged_bus"][labels],
        {element: bus_rows(lookups["aux"].get(element, [])) for element in ("trafo3w", "xward")},
        branch_rows,
        bool(net._options["calculate_voltage_angles"]),
        net,
    )


def result_tables(solved: Matrices, tables: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """Return the tables that `runpp` makes of these voltages and flows, with no power from any gen or ext_grid."""
    net = bare_net()
    net.update(solved.state, **tables)
    whole = {name: value.copy() if isinstance(value, np.ndarray) else value for name, value in net._ppc.items()}
    result = {**net._ppci, "bus": solved.bus, "branch": solved.branch, "success": True, "et": 0.0}
    with silence():
        init_results(net)
        whole = _copy_results_ppci_to_ppc(result, whole, "pf")
        whole["gen"][:] = 0.0
        _extract_results(net, whole)
    return {name: table for name, table in net.items() if name.startswith("res_")}


def store_results(
    target: pandapowerNet, matrices: Matrices, options: dict[str, Any], results: dict[str, Any] | None
) -> None:
    """Leave on `target` what `runopp` would after solving or, without `results`, after failing."""
    target.pop("res_cost", None)
    if results is None:
        with silence():
            init_results(target)
    target.update(results or {}, OPF_converged=results is not None, converged=False)
    target["_options"] = matrices.state._options | options | {"mode": "opf"}
    # Scripts read pandapower's internal case for multipliers, and an earlier run's must not pass for this one's.
    target["_ppc"] = None
    target.pop("_ppc_opf", None)
