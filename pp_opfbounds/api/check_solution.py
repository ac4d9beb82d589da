"""`check_solution`."""

from typing import Any

from pp_opfbounds.ac.check import TOLERANCE
from pp_opfbounds.adapters.reading import read
from pp_opfbounds.api.arguments import nonnegative
from pp_opfbounds.diagnosis.verdict import SolutionCheck, judge
from pp_opfbounds.questions.question import Question


def check_solution(
    net: Any,
    tolerance: float = TOLERANCE,
    *,
    minimize: Any = None,
    maximize: Any = None,
    subject_to: Any = None,
    flow_limit: str | None = None,
    **runopp_options: Any,
) -> SolutionCheck:
    """Judge the results that a net or case holds: are they feasible, and what do they cost? Nothing changes.

    It reads the buses' voltages and the dispatchable elements' P and Q, whoever wrote them, and works out the flows.
    A tap controller has to be at rest: with its voltage in its band, or its tap at an end.

    Args:
        net: A pandapower net, a path or a PYPOWER case dict.
        tolerance: By how much an equation or a limit may be missed, per unit. The rest are arguments of `certify`.

    Raises:
        InputError: Also if one of those results is missing.
    """
    tolerance = nonnegative("tolerance", tolerance)
    source = read(net, flow_limit, Question.of(minimize, subject_to, maximize=maximize), **runopp_options)
    source = source.with_setting(setting) if (setting := source.stored_setting) else source
    return judge(source, source.given_point(), tolerance)
