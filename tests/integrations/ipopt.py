"""Solves a Pyomo model with the IPOPT in CasADi, by way of an .nl file."""

import tempfile
from pathlib import Path

import casadi as ca
import pyomo.environ as pyo
from pyomo.repn.plugins.nl_writer import NLWriter


def solve(model):
    """Returns the least cost, and leaves the solution in the variables."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "model.nl"
        with path.open("w", newline="") as file:
            written = NLWriter().write(
                model, file, linear_presolve=False, scale_model=False, export_defined_variables=False
            )
        nl = ca.NlpBuilder()
        nl.import_nl(str(path))
    problem = {"x": ca.vertcat(*nl.x), "f": nl.f, "g": ca.vertcat(*nl.g)}
    ipopt = {"print_level": 0, "sb": "yes", "bound_relax_factor": 1e-10}
    solver = ca.nlpsol("exported", "ipopt", problem, {"expand": True, "print_time": False, "ipopt": ipopt})
    result = solver(x0=nl.x_init, lbx=nl.x_lb, ubx=nl.x_ub, lbg=nl.g_lb, ubg=nl.g_ub)
    assert solver.stats()["success"], solver.stats()["return_status"]
    for variable, value in zip(written.variables, result["x"].elements(), strict=True):
        variable.set_value(value, skip_validation=True)
    return pyo.value(model.cost)
