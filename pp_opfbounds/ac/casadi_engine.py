"""The IPOPT that comes inside the casadi wheel."""

import casadi as ca

from pp_opfbounds.ac.ipopt import Engine, Iterate, Options
from pp_opfbounds.ac.nlp import Nlp
from pp_opfbounds.arrays import Floats
from pp_opfbounds.errors import in_brief
from pp_opfbounds.runtime.budget import Budget


class CasadiEngine(Engine):
    """This engine calls IPOPT through `casadi.nlpsol`, and keeps a solver for each set of options."""

    def __init__(self, nlp: Nlp) -> None:
        super().__init__(nlp)
        self._watch = _BudgetWatch()
        self._solvers: dict[frozenset[object], ca.Function] = {}

    @staticmethod
    def load() -> None:
        x = ca.SX.sym("x")
        try:
            ca.nlpsol("probe", "ipopt", {"x": x, "f": x})
        except RuntimeError as error:
            advice = "Reinstall casadi" + ("" if ca.__file__.isascii() else " under a path that is plain ASCII")
            raise ImportError(
                f"IPOPT, the solver for AC solutions, does not load from casadi {ca.__version__} ({in_brief(error)}). "
                f"{advice}, or install cyipopt. certify with local_solve=False needs neither, and gives a bound alone."
            ) from error

    def _run(self, start: Iterate, parameters: Floats, options: Options, budget: Budget) -> Iterate:
        self._watch.budget = budget
        variables, rows = self._nlp.variables, self._nlp.rows
        solver = self._solver(options)
        result = solver(
            x0=start.x,
            lam_x0=start.variable_multipliers,
            lam_g0=start.row_multipliers,
            p=parameters,
            lbx=variables.lower,
            ubx=variables.upper,
            lbg=rows.lower,
            ubg=rows.upper,
        )
        # casadi swallows a KeyboardInterrupt, in its own code or in the callback. Only these traces remain.
        status = solver.stats()["return_status"]
        if status == "NonIpopt_Exception_Thrown" or (status == "User_Requested_Stop" and not budget.spent):
            raise KeyboardInterrupt
        x, on_variables, on_rows = (result[name].full().ravel() for name in ("x", "lam_x", "lam_g"))
        return Iterate(x, on_variables, on_rows, status == "Solve_Succeeded")

    def _solver(self, options: Options) -> ca.Function:
        key = frozenset(options.items())
        if key not in self._solvers:
            settings = {
                "ipopt": options,
                "grad_f": self.functions.gradient,
                "jac_g": self.functions.jacobian,
                "hess_lag": self.functions.hessian,
                "iteration_callback": self._watch,
                "no_nlp_grad": True,
                "calc_lam_p": False,
                "print_time": False,
                "show_eval_warnings": False,
                # It prints a warning for a net with more equations than free variables.
                "inputs_check": False,
            }
            self._solvers[key] = ca.nlpsol("opf", "ipopt", self.functions.problem, settings)
        return self._solvers[key]


class _BudgetWatch(ca.Callback):
    """This callback stops IPOPT once the budget is spent. Its inputs are empty, so no iterate is copied."""

    def __init__(self) -> None:
        super().__init__()
        self.budget = Budget()
        self.construct("budget_watch", {})

    def get_n_in(self) -> int:
        return int(ca.nlpsol_n_out())

    def get_sparsity_in(self, _: int) -> ca.Sparsity:
        return ca.Sparsity(0, 0)

    def eval(self, _: list[ca.DM]) -> list[int]:
        return [int(self.budget.spent)]
