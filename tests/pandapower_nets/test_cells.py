import copy

import numpy as np
import pandapower as pp
import pytest

from pp_opfbounds.ac.limits import limits_of
from pp_opfbounds.adapters.pandapower import read_net
from pp_opfbounds.problem.case import LimitKind
from tests.pandapower_nets.random_nets import net_of_all_elements
from tests.pandapower_nets.small_nets import (
    add_dcline,
    add_unit,
    feeder,
)

OUTWARD = {
    LimitKind.VM_MIN: -0.01,
    LimitKind.VM_MAX: 0.01,
    LimitKind.OUTPUT_MIN: -0.01,
    LimitKind.OUTPUT_MAX: 0.01,
    LimitKind.RATING: 0.01,
}


def edited(net, suggestions):
    net = copy.deepcopy(net)
    for element, index, column, value, suggested in suggestions:
        assert net[element].at[index, column] == value
        net[element].at[index, column] = suggested
    return net


@pytest.mark.parametrize("kind", OUTWARD)
def test_each_suggestion_moves_its_limit_to_the_needed_value(kind):
    net = net_of_all_elements(1)
    source = read_net(net)
    positions = np.flatnonzero(source.adjustable(kind))
    assert len(positions) >= 10
    for position in positions:
        needed = limits_of(source.case, kind)[position] + OUTWARD[kind]
        case = read_net(edited(net, source.suggest(kind, position, needed))).case
        assert limits_of(case, kind)[position] == pytest.approx(needed, abs=1e-9)
        for name in ("yff", "yft", "ytf", "ytt"):
            np.testing.assert_allclose(getattr(case.branches, name), getattr(source.case.branches, name))


def test_what_cannot_be_adjusted():
    net = feeder()
    add_dcline(net)
    pp.create_xward(net, 1, 0, 0, 0, 0, 1.0, 20.0, 1.0)
    net.ext_grid["max_q_mvar"] = np.nan
    net.bus.loc[2, "max_vm_pu"] = np.nan
    source = read_net(net)
    assert source.adjustable(LimitKind.OUTPUT_MAX).tolist() == [1, 0, 0, 0, 0, 1, 1, 0]
    assert source.adjustable(LimitKind.OUTPUT_MIN).tolist() == [1, 1, 1, 0, 1, 1, 1, 0]
    assert source.adjustable(LimitKind.VM_MAX).tolist() == [1, 1, 0, 1]
    for kind, count in ((LimitKind.RATING, 6), (LimitKind.ANGLE_MIN, 3), (LimitKind.ANGLE_MAX, 3)):
        assert source.adjustable(kind).tolist() == [0] * count


def test_reverse_dcline_is_limited_by_max_p_mw():
    net = feeder()
    add_dcline(net, p_mw=-1.0)
    source = read_net(net)
    assert source.suggest(LimitKind.OUTPUT_MIN, 1, -0.3) == [("dcline", 0, "max_p_mw", 2.0, pytest.approx(3.0))]
    assert source.suggest(LimitKind.OUTPUT_MAX, 1, 0.3) == []


def test_load_limits_are_negated_and_swapped():
    net = feeder()
    add_unit(net, "load", min_p_mw=1.0)
    assert read_net(net).suggest(LimitKind.OUTPUT_MAX, 1, -0.05) == [("load", 1, "min_p_mw", 1.0, 0.5)]


@pytest.mark.parametrize(
    ("gen_limits", "kind", "needed", "elements"),
    [
        ((0.95, 1.05), LimitKind.VM_MAX, 1.07, ["gen"]),
        ((0.95, 1.05), LimitKind.VM_MAX, 1.15, ["gen", "bus"]),
        ((0.95, 1.05), LimitKind.VM_MIN, 0.85, ["gen", "bus"]),
        ((0.95, 1.12), LimitKind.VM_MAX, 1.11, ["bus"]),
        ((0.95, 1.12), LimitKind.VM_MAX, 1.15, ["bus", "gen"]),
    ],
)
def test_gen_and_bus_limits_move_together_where_both_would_govern(gen_limits, kind, needed, elements):
    net = feeder()
    add_unit(net, "gen", min_vm_pu=gen_limits[0], max_vm_pu=gen_limits[1])
    suggestions = read_net(net).suggest(kind, 2, needed)
    assert [suggestion.element for suggestion in suggestions] == elements
    assert limits_of(read_net(edited(net, suggestions)).case, kind)[2] == needed


def test_demand_cells_predict_the_demand_of_an_edited_net():
    net, rng = net_of_all_elements(2), np.random.default_rng(0)
    add_unit(net, "sgen", bus=1, scaling=0.5, max_p_mw=1.5, controllable=False)
    source = read_net(net)
    cells = source.demands()
    assert cells.index.names == ["element", "column", "index"]
    assert len(cells) == 2 * (len(net.load) + len(net.sgen) + len(net.storage)) + len(net.gen)
    assert ((cells.row == -1) == (cells.factor == 0)).all()
    cells = cells.drop("gen", level="element")  # a fixed gen moves its limits instead, as the scenario tests check

    values = rng.choice([-1, 1], len(cells)) * rng.uniform(2, 5, len(cells))
    for (element, column, index), value in zip(cells.index, values, strict=True):
        net[element].at[index, column] = value
    change = values - cells.value
    predicted = source.case.buses.demand.copy()
    np.add.at(predicted, cells.row, (cells.factor * change * np.where(cells.reactive, 1j, 1)).to_numpy())
    np.testing.assert_allclose(read_net(net).case.buses.demand, predicted, atol=1e-14)
