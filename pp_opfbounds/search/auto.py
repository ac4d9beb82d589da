"""`auto`: cheap steps first, then whatever closes the gap soonest."""

from pp_opfbounds.problem.case import Point
from pp_opfbounds.relaxations.recipes import parse
from pp_opfbounds.search.ledger import Ledger
from pp_opfbounds.search.named import run_named


def run_auto(ledger: Ledger, stored: Point | None) -> None:
    for name in ("soc+lnc", "sdp+lnc+current", "sdp-n+qc+lnc+current"):
        if not (ledger.settled or ledger.context.budget.spent):
            run_named(ledger, parse(name), stored)
