"""Proved bounds for AC optimal power flow."""

from pp_opfbounds.api.certify import certify
from pp_opfbounds.api.certify_schedule import certify_schedule
from pp_opfbounds.api.check_proof import check_proof
from pp_opfbounds.api.check_solution import check_solution
from pp_opfbounds.api.planning import flexibility_area, hosting_capacity
from pp_opfbounds.api.runopp import runopp
from pp_opfbounds.api.scenarios import certify_scenarios, sample_loads, single_outages
from pp_opfbounds.api.tighten import tighten
from pp_opfbounds.api.to_pyomo import to_pyomo
from pp_opfbounds.api.variables import variables
from pp_opfbounds.api.write_report import write_report
from pp_opfbounds.errors import InputError
from pp_opfbounds.results.certificate import Certificate
from pp_opfbounds.results.plots import plot_scenarios
from pp_opfbounds.results.plots.hosting import plot_hosting_capacity

__version__ = "0.3.0"

__all__ = [
    "Certificate",
    "InputError",
    "certify",
    "certify_scenarios",
    "certify_schedule",
    "check_proof",
    "check_solution",
    "flexibility_area",
    "hosting_capacity",
    "plot_hosting_capacity",
    "plot_scenarios",
    "runopp",
    "sample_loads",
    "single_outages",
    "tighten",
    "to_pyomo",
    "variables",
    "write_report",
]
