"""Which IPOPT runs."""

import importlib.util

from pp_opfbounds.ac.casadi_engine import CasadiEngine
from pp_opfbounds.ac.cyipopt_engine import CyipoptEngine
from pp_opfbounds.ac.ipopt import Engine
from pp_opfbounds.errors import InputError, import_extra


def choose_engine(nlp_solver: str) -> type[Engine]:
    if nlp_solver == "auto":
        return CyipoptEngine if importlib.util.find_spec("cyipopt") else CasadiEngine
    if nlp_solver == "casadi":
        return CasadiEngine
    if nlp_solver == "cyipopt":
        import_extra("cyipopt", "cyipopt")
        return CyipoptEngine
    raise InputError(f"Unknown nlp_solver {nlp_solver!r}. Choose 'auto', 'casadi' or 'cyipopt'.")
