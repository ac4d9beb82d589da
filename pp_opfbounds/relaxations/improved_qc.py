"""The two additions to QC of Narimani, Molzahn and Crow (PSCC 2018)."""

import itertools

import numpy as np

from pp_opfbounds.conic.expr import Expr
from pp_opfbounds.relaxations.angles import add_angles
from pp_opfbounds.relaxations.envelopes import LEAST_VARYING, add_product, add_square
from pp_opfbounds.relaxations.model import Model
from pp_opfbounds.relaxations.qc import add_qc
from pp_opfbounds.rounding import Ball, Interval

_CORNERS = np.array(list(itertools.product((0.0, 1.0), repeat=3)))


def add_trilinear(model: Model) -> None:
    """Add the hulls of |V_i| |V_j| cos and |V_i| |V_j| sin, as convex combinations of their boxes' eight corners.

    Both must give the same |V_i| |V_j|, which makes them stronger than nested McCormick envelopes.
    """
    polar, pairs = model.include(add_qc), model.include(add_angles).pairs
    count, ends = len(pairs.index), model.network.pairs[pairs.index]
    pair, high = np.repeat(np.arange(count), 8), np.tile(_CORNERS, (count, 1)) > 0
    for name, wave, box, product in (
        ("cos", polar.cos, pairs.angle.cos(), pairs.product.real),
        ("sin", polar.sin, pairs.angle.sin(), pairs.product.imag),
    ):
        weight = model.pair_variable(
            f"{name}_corner_weight", Interval(np.zeros(8 * count), np.ones(8 * count)), pairs.index[pair]
        )
        model.add(weight >= 0.0)
        model.add(weight.sum_by(pair, count).equals(1.0))
        v_i, v_j, trig = (
            Ball(np.where(high[:, k], side.hi[pair], side.lo[pair]))
            for k, side in enumerate((pairs.vm_from, pairs.vm_to, box))
        )
        for quantity, corners in (
            (polar.vm[ends.from_bus], v_i),
            (polar.vm[ends.to_bus], v_j),
            (wave, trig),
            (polar.vm_product[pairs.index], v_i * v_j),
            (product, v_i * v_j * trig),
        ):
            _add_combination(model, quantity, weight, corners)


def _add_combination(model: Model, quantity: Expr, weight: Expr, corners: Ball) -> None:
    """Make a quantity the weighted sum of its corners, measured from their mean since the weights add up to one."""
    pair = np.arange(len(weight)) // 8
    values = corners.mid.reshape(-1, 8)
    mean = values.mean(axis=1)
    combination = (weight * (corners - mean[pair])).sum_by(pair, len(quantity))
    model.add(combination.equals(quantity - mean).where(np.ptp(values, axis=1) > LEAST_VARYING))


def add_voltage_differences(model: Model) -> None:
    """Add envelopes of D^2, D |V_i| and D |V_j| for D = |V_i| - |V_j|: the paper's (10), (12) and (14).

    Each product is linear in the model's variables, so none needs a new one. The paper's (13) is an identity of
    the flows in W, with or without taps, and adds nothing here.
    """
    polar, proper = model.include(add_qc), model.network.proper
    pairs, ends, box = model.pairs[proper], model.network.pairs[proper], model.limits.vm_diff[proper]
    v_i, v_j, product = polar.vm[ends.from_bus], polar.vm[ends.to_bus], polar.vm_product[proper]
    add_square(model, pairs.w_from + pairs.w_to - product * 2.0, v_i - v_j, box)
    add_product(model, pairs.w_from - product, v_i - v_j, box, v_i, pairs.vm_from)
    add_product(model, product - pairs.w_to, v_i - v_j, box, v_j, pairs.vm_to)
