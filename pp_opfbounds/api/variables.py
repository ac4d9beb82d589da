"""`variables`."""

from dataclasses import replace
from typing import Any

from pp_opfbounds.adapters.reading import read_layout
from pp_opfbounds.pipeline.step_length import labels_of_steps
from pp_opfbounds.questions.variables import Names, variables_of


def variables(net: Any, profiles: Any = None) -> Names:
    """Return stand-ins for a net's results, from which to write `minimize=` and `subject_to=`.

    They have the names, signs and units of the result tables, such as `v.res_sgen.p_mw`, `v.res_bus.vm_pu`,
    `v.res_line.pl_mw` and `v.res_cost`, or `v.gen.PG`, `v.bus.VM` and `v.branch.PF` in a MATPOWER case. Each is
    indexed and aligned like a Series. It takes `+`, `-`, `*` and `/` with numbers and Series, `**2`, `abs`, `.sum()`,
    `<=`, `>=` and `==`. What is not convex raises `InputError` as it is written.

    Args:
        net: A pandapower net, a path or a PYPOWER case dict. The stand-ins serve every net with the same elements
            at the same buses, so loads and limits may change later.
        profiles: Those of `certify_schedule`. Each stand-in then has a row for each step, and works like a DataFrame.
            It also takes `.loc`, `.diff()`, `.shift()`, `.rolling(n).sum()` and `axis=`.
    """
    layout = read_layout(net)
    return variables_of(layout if profiles is None else replace(layout, steps=labels_of_steps(profiles)))
