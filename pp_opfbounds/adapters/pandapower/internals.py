"""Every use of pandapower's private names: the steps of `runopp` before and after its solver."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandapower import build_gen
from pandapower.auxiliary import _add_auxiliary_elements, _clean_up, _init_runopp_options, pandapowerNet
from pandapower.opf.make_objective import _get_gen_index, _make_objective
from pandapower.pd2ppc import _pd2ppc
from pandapower.pypower.idx_gen import PMAX, PMIN
from pandapower.results import (
    _copy_results_ppci_to_ppc,
    _extract_results,
    get_relevant_elements,
    init_results,
)

from pp_opfbounds.adapters.pandapower.columns import own_gen_count
from pp_opfbounds.adapters.pandapower.new_nets import bare_net
from pp_opfbounds.arrays import Bools, Floats, Ints
from pp_opfbounds.errors import InputError
from pp_opfbounds.runtime.host import hushed

DEFAULT_OPTIONS: dict[str, Any] = {
    "calculate_voltage_angles": True,
    "check_connectivity": True,
    "switch_rx_ratio": 2,
    "delta": 1e-10,
    "trafo3w_losses": "hv",
    "consider_line_temperature": False,
    "numba": True,  # It decides which of several fused buses keeps its limits.
}
WINDINGS = ("hv", "mv", "lv")

Matrices = dict[str, Any]
"""A PYPOWER case: "bus", "gen" and "branch", in MW and degrees."""


@dataclass(frozen=True)
class Conversion:
    """The matrices that `runopp` gives its solver, and where each element went. Row -1 is nowhere."""

    net: pandapowerNet
    """A private copy of the net. Its gen table ends in two gens for each dcline: the to terminal, then the from."""
    options: dict[str, Any]
    matrices: Matrices
    has_voltage_limits: bool
    """False if pandapower failed on the voltages of ext_grids and gens, so that the matrices lack them."""
    bus_rows: pd.Series
    representative: Bools
    """For each bus, whether it is the one among those fused with it whose limits count."""
    inner_rows: dict[str, Ints]
    """The bus inside each trafo3w and each xward."""
    branches: pd.DataFrame
    """The `element`, `label`, `winding` and `row` of every branch, in the problem or not."""
    units: pd.DataFrame
    """The `element`, `label`, dcline `terminal` and `position` in the copy's table of each generator row."""

    def unit_rows(self, element: str) -> tuple[Ints, Ints]:
        """Return the generator rows of one table's elements, and their positions in that table."""
        rows = np.flatnonzero(self.units["element"].to_numpy() == element)
        return rows, self.units["position"].to_numpy()[rows]


@contextmanager
def silence() -> Iterator[None]:
    """Hold back pandapower's logging and warnings. What matters of them becomes a note."""
    with hushed("pandapower"), np.errstate(all="ignore"):
        yield


def last_runopp_options(net: pandapowerNet) -> dict[str, Any]:
    """Return the options of the net's last calculation if that was an AC OPF, and else none."""
    options = net.get("_options") or {}
    if options.get("mode") != "opf" or last_run_was_dc(net):
        return {}
    return {name: options[name] for name in DEFAULT_OPTIONS if name in options}


def last_run_was_dc(net: pandapowerNet) -> bool:
    return not (net.get("_options") or {}).get("ac", True)


def last_opf_matrices(net: pandapowerNet) -> Matrices | None:
    """Return the matrices that the last OPF on this very object solved. JSON does not keep them."""
    return net.get("_ppc_opf")


def last_init(net: pandapowerNet) -> str | None:
    return (net.get("_options") or {}).get("init")


def has_converters_mark(net: pandapowerNet) -> bool:
    """Return whether the net has the entry that `from_ppc` and `from_mpc` leave."""
    return "_from_ppc_lookups" in net


def remembered_unit_tables(net: pandapowerNet) -> set[str]:
    """Return the tables that had generator rows in an earlier run, which `runopp` does not forget."""
    lookups = net.get("_pd2ppc_lookups") or {}
    return {name.removesuffix("_controllable") for name, rows in lookups.items() if rows is not None}


def copy_inputs(net: pandapowerNet, keeps_memory: bool = False) -> pandapowerNet:
    """Return a net with its own input tables and no results. Types and profiles are shared.

    Its memory is what `remembered_unit_tables` reads.
    """
    copy = bare_net()
    for key, value in net.items():
        if key.startswith("_empty_res"):
            copy[key] = value
        elif not key.startswith(("_", "res_")):
            copy[key] = value.copy() if isinstance(value, pd.DataFrame) else value
    if keeps_memory:
        copy["_pd2ppc_lookups"] = dict(net.get("_pd2ppc_lookups") or {})
    return copy


def convert(net: pandapowerNet, options: dict[str, Any]) -> Conversion:
    """Convert a copy from `copy_inputs`, which the result then owns."""
    _init_runopp_options(net, init="flat", **options)
    try:
        _add_auxiliary_elements(net)
        try:
            matrices, has_voltage_limits = _matrices(net), True
        except (IndexError, KeyError, TypeError, ValueError):
            matrices, has_voltage_limits = _matrices_without_voltage_limits(net), False
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError, UserWarning) as error:
        raise InputError(f"pandapower cannot convert this net: {type(error).__name__}: {error}") from error

    lookups = net._pd2ppc_lookups

    def bus_rows(labels: Any) -> Ints:
        rows = lookups["bus"][labels]
        return np.where(rows < len(matrices["bus"]), rows, -1)

    labels = net.bus.index
    return Conversion(
        net=net,
        options=options,
        matrices=matrices,
        has_voltage_limits=has_voltage_limits,
        bus_rows=pd.Series(bus_rows(labels.to_numpy()), labels),
        representative=~lookups["merged_bus"][labels.to_numpy()],
        inner_rows={element: bus_rows(lookups["aux"].get(element, [])) for element in ("trafo3w", "xward")},
        branches=_branch_labels(net, matrices["internal"]["branch_is"]),
        units=_unit_labels(net, matrices["internal"]["gen_is"]),
    )


@contextmanager
def _replaced(net: pandapowerNet, **entries: Any) -> Iterator[None]:
    """Swap some of the net's entries for the duration of the block."""
    originals = {key: net[key] for key in entries}
    net.update(entries)
    try:
        yield
    finally:
        net.update(originals)


def _matrices(net: pandapowerNet) -> Matrices:
    net["_pd2ppc_lookups"] = dict.fromkeys(("bus", "bus_dc", "ext_grid", "gen", "branch", "branch_dc"))
    # Costs come later, from `gencost`, so that those on which pandapower fails do not stop the rest.
    with _replaced(net, poly_cost=net.poly_cost.iloc[:0], pwl_cost=net.pwl_cost.iloc[:0]):
        net["_ppc_with_idle_rows"], matrices = _pd2ppc(net)
    return matrices


def _matrices_without_voltage_limits(net: pandapowerNet) -> Matrices:
    gen = net.gen.drop(columns=["min_vm_pu", "max_vm_pu"], errors="ignore")
    with _replaced(net, gen=gen, ext_grid=net.ext_grid.assign(controllable=True)):
        return _matrices(net)


def _rows_among(kept: Bools) -> Ints:
    return np.where(kept, np.cumsum(kept) - 1, -1)


def _branch_labels(net: pandapowerNet, in_problem: Bools) -> pd.DataFrame:
    element, winding = np.full((2, len(in_problem)), "", dtype=object)
    label = np.zeros(len(in_problem), dtype=np.int64)
    for name, (start, end) in net._pd2ppc_lookups["branch"].items():
        index = net[name].index[net._impedance_bb_switches] if name == "switch" else net[name].index
        windings = WINDINGS if name == "trafo3w" else ("",)
        element[start:end] = name
        label[start:end] = np.tile(index, len(windings))
        winding[start:end] = np.repeat(windings, len(index)).tolist()
    row = _rows_among(in_problem)
    return pd.DataFrame({"element": element, "label": label, "winding": winding, "row": row})


def _unit_labels(net: pandapowerNet, in_problem: Bools) -> pd.DataFrame:
    element, terminal = np.full((2, len(in_problem)), "", dtype=object)
    label, position = np.zeros((2, len(in_problem)), dtype=np.int64)
    for kind, (start, end) in net._gen_order.items():
        name = kind.removesuffix("_controllable")
        element[start:end] = name
        position[start:end] = np.flatnonzero(net._is_elements[kind])
        label[start:end] = net[name].index[position[start:end]]
    first_terminal = own_gen_count(net)
    for row in np.flatnonzero((element == "gen") & (position >= first_terminal)):
        line, end = divmod(position[row] - first_terminal, 2)
        element[row], label[row], terminal[row] = "dcline", net.dcline.index[line], ("to", "from")[end]
    columns = {"element": element, "label": label, "terminal": terminal, "position": position}
    return pd.DataFrame({name: values[in_problem] for name, values in columns.items()})


def looked_up_row(conversion: Conversion, element: str, label: int) -> int | None:
    """Return the generator row that `runopp` takes for an element's. It is often wrong, and -1 means the last."""
    if element == "dcline" and label not in conversion.net.dcline.index:
        return None
    return _get_gen_index(conversion.net, element, label)


def gencost(conversion: Conversion, poly: pd.DataFrame, pwl: pd.DataFrame, *, renumber: bool) -> Floats:
    """Return the cost matrix that `runopp` makes of these cost tables.

    `renumber` corrects its lookups for the generator rows that it dropped after making them.
    """
    net = conversion.net
    lookups = dict(net._pd2ppc_lookups)
    if renumber:
        rows = _rows_among(conversion.matrices["internal"]["gen_is"])
        lookups.update({kind: rows[lookups[kind]] for kind in net._gen_order})
    # Linear costs beside piecewise ones are drawn between the P limits, which may be 1e9 or equal.
    gen = conversion.matrices["gen"].copy()
    gen[:, [PMIN, PMAX]] = 0.0, 1.0
    with _replaced(net, poly_cost=poly, pwl_cost=pwl, _pd2ppc_lookups=lookups):
        return _make_objective({"gen": gen}, net)["gencost"]


def clips_fixed_sgens(net: pandapowerNet) -> bool:
    """Return whether runopp clips fixed sgens to their limits, as it does from pandapower 3.4 on."""
    return "enforce_p_lims" in net._options


def sgen_capability_limits(net: pandapowerNet) -> pd.DataFrame:
    """Return `min_q_mvar` and `max_q_mvar` by each sgen's capability curve, if any has one. Needs pandapower 3.4."""
    curves = None
    if "q_capability_characteristic" in net:
        with silence():
            curves = build_gen._calculate_qmin_qmax_from_q_capability_characteristics(net, "sgen")
    return pd.DataFrame(curves, net.sgen.index)


def result_tables(conversion: Conversion, solved: Matrices) -> dict[str, pd.DataFrame]:
    """Return the tables that `runopp` makes of its solver's matrices."""
    net = bare_net()
    net.update(conversion.net, gen=conversion.net.gen.copy())  # the clean-up drops the dclines' gens
    whole = {
        name: value.copy() if isinstance(value, np.ndarray) else value
        for name, value in net._ppc_with_idle_rows.items()
    }
    result = {**conversion.matrices, **solved, "f": np.nan, "success": True, "et": 0.0}
    with silence():
        init_results(net, "opf")
        _extract_results(net, _copy_results_ppci_to_ppc(result, whole, "opf"))
        _clean_up(net)
    return {f"res_{element}": net[f"res_{element}"] for element in get_relevant_elements("opf")}


def store_results(conversion: Conversion, tables: dict[str, pd.DataFrame], cost: float, target: pandapowerNet) -> None:
    """Leave on `target` what `runopp` would after solving."""
    target.update(tables, res_cost=cost)
    _mark_run(conversion, target, converged=True)


def clear_results(conversion: Conversion, target: pandapowerNet) -> None:
    """Leave on `target` what `runopp` would after failing, less the old cost that it forgets to remove."""
    with silence():
        init_results(target, "opf")
    target.pop("res_cost", None)
    _mark_run(conversion, target, converged=False)


def _mark_run(conversion: Conversion, target: pandapowerNet, *, converged: bool) -> None:
    target.update(OPF_converged=converged, converged=False, _options=dict(conversion.net._options))
    # Scripts read pandapower's internal case for multipliers, and an earlier run's must not pass for this one's.
    target["_ppc"] = None
    target.pop("_ppc_opf", None)
