"""Why a scenario has no solution, in one line. The plot reads the limits back from it."""

import re

from pp_opfbounds.ac.elastic import Remedy
from pp_opfbounds.adapters.outages import OutageLimits
from pp_opfbounds.adapters.source import Source
from pp_opfbounds.results.conflicts import conflicts_of, unserved_notes
from pp_opfbounds.results.islands import cut_off_islands, stranded_slack
from pp_opfbounds.results.shifts import shift_mismatch

_PROVED = "proved to have no solution"
_LEADING = 3
"""A reason names this many conflicts, and counts the rest."""


def why_infeasible(net: Source, source: Source, remedy: Remedy | None, limits: OutageLimits | None) -> str:
    """Return the `reason` of an infeasible scenario of the net. It has `limits` if it is an outage.

    Islands and phase shifts come first, as on a certificate.
    """
    if limits and (stranded := stranded_slack(net, source)):
        return f"{_PROVED}: the outage {stranded}"
    causes = [island.note for island in cut_off_islands(source) if island.is_unbalanced][:1]
    if (mismatch := shift_mismatch(source)) and mismatch.is_gross:
        causes.append(mismatch.finding)
    if remedy and remedy.unserved.any():
        causes = causes or unserved_notes(source, remedy.unserved)[:1]
    causes = [cause[0].lower() + cause[1:].removesuffix(".") for cause in causes]
    conflicts = conflicts_of(source, remedy.changes if remedy else [])
    conflicts = limits.named(conflicts) if limits else conflicts
    for element, index, limit, _, suggested in conflicts.head(_LEADING).itertuples(index=False):
        name, word = source.name_limit(element, index, limit)
        causes.append(f"{word} of {name} would have to be {suggested:.6g}")
    if len(conflicts) > _LEADING:
        causes.append(f"and {len(conflicts) - _LEADING} more")
    return f"{_PROVED}: {'; '.join(causes)}" if causes else f"{_PROVED}; certify this scenario alone to see why"


def limits_blamed(reason: object) -> list[str]:
    """Return the limits that a reason names, such as "max_vm_pu of bus 3"."""
    return re.findall(r"[:;] (\w+ of [^;:]+) would have to be ", reason) if isinstance(reason, str) else []
