"""pandapower nets, read as the problem that `runopp` solves."""

from pp_opfbounds.adapters.pandapower.reading import RUNOPP_OPTIONS, load_json, read_net

__all__ = ["RUNOPP_OPTIONS", "load_json", "read_net"]
