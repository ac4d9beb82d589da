"""pandapower nets, read as they are written."""

from pp_opfbounds.adapters.pandapower.arguments import read_other_arguments, read_solver
from pp_opfbounds.adapters.pandapower.controllers import refuse_idle_profiles
from pp_opfbounds.adapters.pandapower.errors import NoSolution
from pp_opfbounds.adapters.pandapower.files import load_net
from pp_opfbounds.adapters.pandapower.hosting import at_set_points, hosting_notes, refuse_dclines, without_dispatch
from pp_opfbounds.adapters.pandapower.options import options_of_runopp
from pp_opfbounds.adapters.pandapower.q_rules import QRule
from pp_opfbounds.adapters.pandapower.reading import read_net, read_net_layout
from pp_opfbounds.adapters.pandapower.source import NetSource

__all__ = [
    "NetSource",
    "NoSolution",
    "QRule",
    "at_set_points",
    "hosting_notes",
    "load_net",
    "options_of_runopp",
    "read_net",
    "read_net_layout",
    "read_other_arguments",
    "read_solver",
    "refuse_dclines",
    "refuse_idle_profiles",
    "without_dispatch",
]
