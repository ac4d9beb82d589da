"""A certificate in plain words, as text and as HTML."""

import math
import textwrap
from dataclasses import dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from html import escape

from pp_opfbounds.adapters.labels import situation_of
from pp_opfbounds.diagnosis.changes import describe_changes
from pp_opfbounds.diagnosis.conflicts import MOST_LISTED
from pp_opfbounds.diagnosis.verdict import fault_of
from pp_opfbounds.pipeline.outcome import Unserved
from pp_opfbounds.questions.sense import Sense
from pp_opfbounds.results import sentences
from pp_opfbounds.results.findings import Findings
from pp_opfbounds.search.bounds import gap_percent
from pp_opfbounds.search.result import is_near_zero

_WIDTH = 100
"""A report is wrapped at this many characters."""
_COST_DIGITS = 7
"""Costs are printed with this many digits, since a solution's tolerance blurs the next."""
_SMALLEST_PERCENT = 1e-4
"""Below this percentage, a difference of costs is within the tolerance of a solution."""
_MOST_LINES = 3
"""A report shows this many causes, notes and binding limits. The certificate's fields have them all."""
_MOST_CHANGES = 10
"""A report shows this many changed cells."""
_FLOW_LIMITS = {"current": "current", "apparent": "apparent power"}
_ROUGH = 100
"""Another solver's cost counts as equal to ours within this many times our own tolerance."""


@dataclass(frozen=True)
class Report:
    """A report is a headline and labelled rows, ready to be shown."""

    headline: str
    rows: list[tuple[str, str]]
    """A label and its text. An empty label continues the row above."""

    def text(self) -> str:
        indent = 4 + max(len(label) for label, _ in self.rows)
        rows = (
            textwrap.fill(
                text,
                _WIDTH,
                initial_indent=f"  {label}".ljust(indent),
                subsequent_indent=" " * indent,
                break_long_words=False,
                break_on_hyphens=False,
            )
            for label, text in self.rows
        )
        return "\n".join([self.headline, *rows])

    def html(self) -> str:
        style = 'style="text-align: left; vertical-align: top"'
        rows = "".join(
            f"<tr><th {style}>{escape(label)}</th><td {style}>{escape(text)}</td></tr>" for label, text in self.rows
        )
        # The classes keep a notebook from reading dollar signs in a name as mathematics.
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<p><strong>{escape(self.headline)}</strong></p><table>{rows}</table></div>"
        )


def report_of(certificate: Findings, for_command: bool = False) -> Report:
    """Put a certificate into words. The command's reader cannot ask for more, so gets all conflicts and notes."""
    outcome, source, case, in_full = certificate._outcome, certificate._source, certificate._source.case, for_command
    advice, solution = outcome.advice, outcome.result.solution
    ratings = (
        f", with branch limits on {_FLOW_LIMITS[case.flow_limit]}" if (case.branches.rating < math.inf).any() else ""
    )
    given = _given(certificate)
    notes = [note for note in certificate.notes if note not in (*advice.causes, *given)]
    sections = {
        "For": [outcome.problem.description + ratings],
        "Best solution": _solution(certificate),
        certificate._sense.bound.capitalize(): _bound(certificate._bound, certificate._sense),
        source.solver_name if math.isfinite(certificate.runopp_cost) else "Input": given,
        "Security": [*sentences.on_security(outcome)],
        "Changes": _changes(certificate, in_full),
        "Cause": _first(advice.causes, "notes", in_full),
        "Conflicts": _conflicts(certificate, in_full),
        "Binding": _binding(certificate),
        "Notes": _first(notes, "notes", in_full),
        "Method": [f"{certificate.relaxation}, in {certificate.seconds:.1f} s"],
        "Next": [sentences.spelled(advice.next_step, for_command)] if advice.next_step else [],
    }
    rows = [
        ("" if position else label, text) for label, texts in sections.items() for position, text in enumerate(texts)
    ]
    skipped = "".join(f", with {words}" for words in sentences.on_skipped(outcome))
    status = certificate.status.capitalize() + skipped + _lost_load(certificate._unserved)
    collapse = f"; {sentences.COLLAPSED}" if solution and solution.is_collapsed else ""
    return Report(f"{status}: {_verdict(certificate)}{collapse}.", rows)


def _lost_load(unserved: Unserved) -> str:
    if not unserved.mw:
        return ""
    where = f" in {unserved.where}" * bool(unserved.where)
    return f", with {'at least ' * unserved.is_partial}{unserved.mw:.4g} MW of load cut off{where}"


def describe_conflict(name: str, limit: str, value: float, suggested: float) -> str:
    """Return a conflict in words. The suggested value keeps all its digits, since a shorter one might not be enough."""
    present = "unset" if math.isnan(value) else f"{value:.9g}"
    return f"{name}: change {limit} from {present} to {suggested:.15g}"


def cost_below(cost: float, sense: Sense = Sense.MINIMIZE) -> str:
    """Return a cost rounded down, in the objective's own sign."""
    return _rounded(sense.turned(cost), _COST_DIGITS, sense.either(ROUND_FLOOR, ROUND_CEILING))


def cost_above(cost: float, sense: Sense = Sense.MINIMIZE) -> str:
    """Return a cost rounded up, in the objective's own sign."""
    return _rounded(sense.turned(cost), _COST_DIGITS, sense.either(ROUND_CEILING, ROUND_FLOOR))


def percent_above(value: float) -> str:
    return f"{_SMALLEST_PERCENT if value < _SMALLEST_PERCENT else _rounded(value, 2, ROUND_CEILING)} %"


def _rounded(value: float, digits: int, rounding: str) -> str:
    number = Context(digits, rounding).create_decimal_from_float(value + 0.0)
    return f"{number:f}" if -7 < number.adjusted() < 15 else f"{number:e}"


def _verdict(certificate: Findings) -> str:
    if certificate.status == "infeasible":
        return "it is proved that no operating point meets all the limits"
    if certificate.status == "undecided":
        return "there is no solution in hand, and no proof that none exists"
    if not math.isfinite(certificate._bound):
        return "there is a solution, but no bound on its distance from the optimum"
    gap = _gap(certificate, certificate._cost, certificate.gap_percent)
    cheaper, save = certificate._sense.either(("cheaper", "save"), ("better", "gain"))
    if certificate.status == "optimal":
        return f"it is proved that no solution is more than {gap} {cheaper} than the one found"
    return f"a {cheaper} solution may exist, but it is proved to {save} at most {gap}"


def _gap(certificate: Findings, cost: float, percent: float) -> str:
    """Return how far a cost lies above the lower bound: in percent, unless the cost is too near zero for that."""
    if percent <= _SMALLEST_PERCENT or (percent <= 100 and not is_near_zero(cost, certificate._resolution)):
        return percent_above(percent)
    return f"{_rounded(cost - certificate._bound, 2, ROUND_CEILING)} (in the {certificate._sense.noun}'s unit)"


def _first(lines: list[str], member: str, in_full: bool, most: int = _MOST_LINES) -> list[str]:
    """Return the first few lines, and one that points to the certificate's field `member` for the rest."""
    if in_full or len(lines) <= most:
        return lines
    return [*lines[:most], f"and {len(lines) - most} more in `{member}`"]


def _solution(certificate: Findings) -> list[str]:
    if not math.isfinite(certificate._cost):
        return []
    sense = certificate._sense
    return [
        f"{cost_above(certificate._cost, sense)} (its {sense.noun}; checked against the AC equations and all limits)"
    ]


def _bound(bound: float, sense: Sense) -> list[str]:
    if math.isfinite(bound):
        return [f"{cost_below(bound, sense)} (no solution {sense.either('costs less', 'reaches more')})"]
    return ["none was proved"] if bound < 0 else []


def _given(certificate: Findings) -> list[str]:
    """Return what is known of the results that the input held."""
    cost, lower, given = certificate.runopp_cost, certificate._bound, certificate._given
    sense = certificate._sense
    if not math.isfinite(cost):
        if given is None or not given.feasible:
            return [fault_of(given)] if given else []
        cost = sense.turned(given.cost)
    findings = []
    if cost < lower:
        side = sense.either("below", "above")
        findings.append(f"{side} what is possible, so it does not meet this problem's equations and limits exactly")
        if gap_percent(cost, lower) < _ROUGH * _SMALLEST_PERCENT or lower - cost <= _ROUGH * certificate._resolution:
            findings = ["optimal to within its own tolerance"]
    elif math.isfinite(lower):
        gap = _gap(certificate, cost, gap_percent(lower, cost))
        findings.append(f"at most {gap} {sense.either('of it can be saved', 'can be gained')}")
    saved = gap_percent(certificate._cost, cost)
    if _ROUGH * _SMALLEST_PERCENT < saved <= 100 and not is_near_zero(cost, certificate._resolution):
        findings.append(f"the best solution {sense.either('saves', 'gains')} {_rounded(saved, 2, ROUND_FLOOR)} %")
    whose = "its cost" if math.isfinite(certificate.runopp_cost) else f"the {sense.noun} of its own results"
    return [f"{cost_above(cost, sense)} ({'; '.join([whose, *findings])})"]


def _changes(certificate: Findings, in_full: bool) -> list[str]:
    lines = _first(describe_changes(certificate._source, certificate.decisions), "decisions", in_full, _MOST_CHANGES)
    if not lines and len(certificate.decisions) and math.isfinite(certificate._cost):
        return ["none: the net's own setting is kept"]
    return [*lines, *filter(None, [sentences.on_own_setting(certificate._outcome)])]


def _conflicts(certificate: Findings, in_full: bool) -> list[str]:
    conflicts, source = certificate.conflicts, certificate._source
    lines = [
        describe_conflict(*source.name_limit(*row[:3]), *row[3:5]) + situation_of(row)
        for row in conflicts.itertuples(index=False)
    ]
    return _first(lines, "conflicts", in_full, MOST_LISTED)


def _binding(certificate: Findings) -> list[str]:
    name_of = certificate._source.name_limit
    lines = [
        f"{': '.join(name_of(*row[:3]))} = {row.value:.6g}{situation_of(row)}, price {row.price:.4g}"
        for row in certificate.binding.head(_MOST_LINES).itertuples(index=False)
    ]
    meaning = f"(the change in {certificate._sense.noun} per unit of that value: a local sensitivity, not a proof)"
    return [*lines, meaning] if lines else []
