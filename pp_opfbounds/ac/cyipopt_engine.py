"""The system's IPOPT through cyipopt, fed with the model's derivatives."""

import numpy as np

from pp_opfbounds.ac.ipopt import Engine, Iterate, Options
from pp_opfbounds.ac.nlp import Functions, evaluate
from pp_opfbounds.arrays import Floats
from pp_opfbounds.errors import import_extra, in_brief
from pp_opfbounds.runtime.budget import Budget


class CyipoptEngine(Engine):
    """This engine calls the system's IPOPT, while CasADi still evaluates the functions."""

    @staticmethod
    def load() -> None:
        try:
            from cyipopt import Problem  # noqa: F401
        except Exception as error:  # one that was built for another NumPy raises a ValueError
            raise ImportError(f"cyipopt is installed, but does not load ({in_brief(error)}).") from error

    def _run(self, start: Iterate, parameters: Floats, options: Options, budget: Budget) -> Iterate:
        variables, rows = self._nlp.variables, self._nlp.rows
        problem = import_extra("cyipopt", "cyipopt").Problem(
            n=len(variables),
            m=len(rows),
            problem_obj=_Callbacks(self.functions, parameters, budget),
            lb=variables.lower,
            ub=variables.upper,
            cl=rows.lower,
            cu=rows.upper,
        )
        for name, value in options.items():
            problem.add_option(name, value)
        x, result = problem.solve(  # cyipopt 1.5 compares the multipliers with [], which an array refuses
            start.x,
            lagrange=start.row_multipliers.tolist(),
            zl=np.maximum(-start.variable_multipliers, 0.0).tolist(),
            zu=np.maximum(start.variable_multipliers, 0.0).tolist(),
        )
        return Iterate(x, result["mult_x_U"] - result["mult_x_L"], result["mult_g"], result["status"] == 0)


class _Callbacks:
    """The methods that cyipopt looks for."""

    def __init__(self, functions: Functions, parameters: Floats, budget: Budget) -> None:
        self._functions, self._parameters, self._budget = functions, parameters, budget

    def objective(self, x: Floats) -> float:
        return float(evaluate(self._functions.gradient, x, self._parameters)[0][0])

    def gradient(self, x: Floats) -> Floats:
        return evaluate(self._functions.gradient, x, self._parameters)[1]

    def constraints(self, x: Floats) -> Floats:
        return evaluate(self._functions.problem, x, self._parameters)[1]

    def jacobian(self, x: Floats) -> Floats:
        return evaluate(self._functions.jacobian, x, self._parameters)[1]

    def jacobianstructure(self) -> list[list[int]]:
        return list(self._functions.jacobian.sparsity_out(1).get_triplet())

    def hessian(self, x: Floats, multipliers: Floats, objective_factor: float) -> Floats:
        factor = np.array([objective_factor])
        return evaluate(self._functions.hessian, x, self._parameters, factor, multipliers)[0]

    def hessianstructure(self) -> list[list[int]]:
        rows, columns = self._functions.hessian.sparsity_out(0).get_triplet()
        return [columns, rows]  # cyipopt wants the lower triangle.

    def intermediate(self, *_: float) -> bool:
        return not self._budget.spent
