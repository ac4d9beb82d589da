"""The parts of an outcome that are data, as the sentences that a certificate and a study's row share."""

from collections.abc import Iterable, Iterator
from string import Template

from pp_opfbounds.ac.check import TOLERANCE
from pp_opfbounds.adapters.adviser import first_few
from pp_opfbounds.adapters.labels import label_text
from pp_opfbounds.pipeline.outcome import Outcome
from pp_opfbounds.questions.sense import Sense
from pp_opfbounds.search.result import Result, is_near_zero

_MOST_NAMED = 6
"""A sentence names this many scenarios, and counts the rest."""
_LARGEST_SHARE = 10
"""A saving of more times the cost than this comes from a cost near zero, so it is not stated in percent."""
_SPELLINGS = {
    "time_limit": ("time_limit", "--time-limit"),
    "auto": ('relaxation="auto"', "--relaxation auto"),
    "with_local_solve": ("with local_solve=True", "without --no-local-solve"),
    "in_conflicts": ("in `conflicts`", "above"),
    "pass": ("pass", "use --decide, or in Python"),
    "its_results": ("its results", "its results in Python"),
    "certificate": ("this certificate", "what certify returns"),
}
COLLAPSED = "only a collapsed solution was found, which no power flow reaches"


def spelled(advice: str, for_command: bool = False) -> str:
    """Return the next step in the words of Python, or of the command line."""
    return Template(advice).safe_substitute({name: words[for_command] for name, words in _SPELLINGS.items()})


def on_dropped(result: Result, sense: Sense) -> Iterator[str]:
    """Yield a sentence on the bounds that were dropped, and one on a solution that was."""
    tolerance, beyond = f"its tolerance of {TOLERANCE:g} per unit", sense.either("above", "below")
    bug = "Unless the problem is at the very edge of feasibility, this is a bug in pp_opfbounds; please report it."
    if unexplained := [each.bound for each in result.dropped if each.was_tolerance is False]:
        bound = f"{sense.either('A lower', 'An upper')} bound of {sense.turned(unexplained[0]):.9g}"
        yield f"{bound} lay {beyond} the {sense.noun} of a checked solution and was dropped. {bug}"
    elif any(each.was_tolerance is None for each in result.dropped):
        yield (
            f"A bound came out {beyond} the solution's {sense.noun}, and the time ran out before {tolerance} was "
            "confirmed as the cause. That bound was dropped, so the gap may be much smaller than shown; allow more "
            "time with time_limit."
        )
    elif result.dropped:
        yield f"The solution needs {tolerance}, so the bounds allow for what it uses of that."
    if result.has_lost_solution:
        yield f"The best setting did not bear out on the net with those cells, so its solution was dropped. {bug}"


def on_cut_off(outcome: Outcome) -> Iterator[str]:
    """Yield sentences on the steps and the scenarios that cut something off."""
    problem = outcome.problem
    if problem.security and outcome.security and outcome.security.cut_off:
        names = [
            f"{label_text(problem.security.index[position])} ({count} bus{'es' * (count > 1)}, {load:.4g} MW of load)"
            for position, (count, load) in sorted(outcome.security.cut_off.items(), key=lambda entry: -entry[1][1])
        ]
        yield f"What a scenario cuts off drops out of it. That happens in scenario {first_few(names)}."
    if problem.schedule:
        pairs = zip(problem.schedule.profiles.index, problem.steps, strict=False)
        if names := [f"{label_text(at)} ({step.unserved.sum():.4g} MW)" for at, step in pairs if len(step.unserved)]:
            yield f"Load is cut off in step {first_few(names)}, and the {problem.sense.noun} leaves it out."


def on_skipped(outcome: Outcome) -> Iterator[str]:
    """Yield words on how many scenarios the bounds are not about."""
    if outcome.problem.security and outcome.security and (count := len(outcome.security.skipped)):
        yield f"{count} of {len(outcome.problem.security)} scenarios skipped"


def on_security(outcome: Outcome) -> Iterator[str]:
    """Yield lines on which scenarios bind, and on what security costs."""
    if not ((security := outcome.problem.security) and (found := outcome.security)):
        return
    if found.unserved.is_partial:
        yield "the time ran out before all scenarios were examined, so they may cut off more load than `unserved_mw`"

    def named(positions: Iterable[int]) -> str:
        return first_few([label_text(security.index[position]) for position in positions], _MOST_NAMED)

    if proved := sorted(set(found.skipped) & set(found.hopeless)):
        yield f"skipped, as proved to have no solution even by itself: scenario {named(proved)}"
    if others := sorted(set(found.skipped) - set(proved)):
        yield f"skipped, as no dispatch was found that also survives it: scenario {named(others)}"
    if outcome.result.solution:
        names, kept = named(found.binding), len(security) - len(found.skipped)
        yield f"checked in {'the other' if found.skipped else 'all'} {kept} scenarios; " + (
            f"a limit binds in scenario {names}" if names else "none binds"
        )
        if names and found.cost > 0:
            costs = outcome.problem.sense.either("costs", "lowers the objective by")
            yield f"security {costs} {found.cost:.6g}, against the best solution found without the scenarios"


def on_own_setting(outcome: Outcome) -> str:
    """Return words on what the chosen setting saves against the net's own."""
    if (own := outcome.own_setting) is None:
        return ""
    if own.why_barred:
        return f"(the net's own setting {own.why_barred})"
    if own.cost == float("inf"):
        return "(no solution was found with the net's own setting)"
    saving = own.cost - outcome.result.upper_bound
    has_share = abs(own.cost) > saving / _LARGEST_SHARE and not is_near_zero(own.cost, outcome.result.resolution)
    share = f", or {100 * saving / abs(own.cost):.3g} %" if has_share else ""
    sense = outcome.problem.sense
    without = f"with the net's own setting, a solution {sense.amounts_to(own.cost)}"
    return f"(they {sense.either('save', 'gain')} {saving:.6g}{share}: {without})"
