from dataclasses import replace

import casadi as ca
import numpy as np
import pytest

from pp_opfbounds.ac.model import CostModel
from tests.ac.cases import build, edit


@pytest.mark.parametrize("flow_limit", ["current", "apparent"])
def test_assembled_derivatives_are_those_of_the_whole_program(flow_limit):
    random = np.random.default_rng(0)
    lines = [(0, 1), (1, 0), (1, 2), (2, 2), (2, 0)]
    case = build([0, 1, 1j], lines, (0, 0), shift=random.normal(size=5), ratio=random.uniform(0.9, 1.1, 5))
    case = edit(case, "branches", rating=[1, np.inf, 2, 3, 4], angle_max=np.ones(5))
    case = edit(case, "buses", shunt=[0.1j, 0.2, 0])
    case = edit(case, "costs", polynomial=random.normal(size=(4, 5)))
    nlp = CostModel(replace(case, flow_limit=flow_limit)).nlp
    functions = nlp.compile()
    at, price, multipliers = (random.normal(size=len(part)) for part in (nlp.variables, nlp.variables, nlp.rows))

    price = nlp.parameters(price)
    x = ca.SX.sym("x", len(at))
    f, g = functions.problem(x, price)
    derivatives = [
        ca.gradient(f, x),
        ca.jacobian(g, x),
        ca.triu(ca.hessian(2 * f + ca.dot(multipliers, g), x)[0]),
    ]
    gradient, jacobian, hessian = (value.full() for value in ca.Function("reference", [x], derivatives)(at))

    np.testing.assert_allclose(functions.gradient(at, price)[1].full(), gradient, atol=1e-9)
    np.testing.assert_allclose(functions.jacobian(at, price)[1].full(), jacobian, atol=1e-9)
    np.testing.assert_allclose(functions.hessian(at, price, 2, multipliers).full(), hessian, atol=1e-9)
