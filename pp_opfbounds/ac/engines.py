"""Which IPOPT runs."""

import importlib.util

from pp_opfbounds.ac.casadi_engine import CasadiEngine
from pp_opfbounds.ac.cyipopt_engine import CyipoptEngine
from pp_opfbounds.ac.ipopt import Engine
from pp_opfbounds.errors import InputError, import_extra
from pp_opfbounds.runtime.fallbacks import note_fallback

ENGINES: dict[str, type[Engine]] = {"casadi": CasadiEngine, "cyipopt": CyipoptEngine}


def check_choice(nlp_solver: str) -> None:
    """Raise if `nlp_solver` is unknown or not installed. This loads no engine."""
    if nlp_solver not in ("auto", *ENGINES):
        raise InputError(f"Unknown nlp_solver {nlp_solver!r}. Choose 'auto', 'casadi' or 'cyipopt'.")
    if nlp_solver == "cyipopt" and not importlib.util.find_spec("cyipopt"):
        import_extra("cyipopt", "cyipopt")


def choose_engine(nlp_solver: str) -> type[Engine]:
    """Return an engine that loads, or raise an `ImportError`. Later, that would look like a net without a solution."""
    check_choice(nlp_solver)
    if nlp_solver == "auto" and importlib.util.find_spec("cyipopt"):
        try:
            return choose_engine("cyipopt")
        except ImportError as error:
            note_fallback("cyipopt", f"{error} The IPOPT that comes with casadi took its place.")
    engine = ENGINES.get(nlp_solver, CasadiEngine)
    engine.load()
    return engine
