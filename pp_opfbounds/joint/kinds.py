"""Which search a joint problem gets."""

from collections.abc import Callable

from pp_opfbounds.context import Context
from pp_opfbounds.joint.option_search import OptionSearch
from pp_opfbounds.joint.schedule_search import ScheduleSearch, suits
from pp_opfbounds.joint.screening import Screening
from pp_opfbounds.joint.search import JointSearch
from pp_opfbounds.problem.rows import Operand
from pp_opfbounds.search.run import Goal


def joint_search(
    screening: Screening, contingencies: int, goal: Goal, context: Context, after_solve: Callable[[bool], None] | None
) -> JointSearch:
    """Return the search of a problem that has this many contingencies, whether admitted or not."""
    kind = JointSearch
    if (screening.joint.shared.operand == Operand.OPTION).any():
        kind = OptionSearch
    elif suits(screening.joint, contingencies):
        kind = ScheduleSearch
    return kind(screening, goal, context, after_solve)
