"""The command line."""

import argparse
import difflib
import inspect
import json
import math
import os
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from enum import IntEnum
from itertools import combinations
from pathlib import Path
from typing import Any

from pp_opfbounds import __version__
from pp_opfbounds.adapters.formats import NET_SUFFIXES, suffix_of
from pp_opfbounds.adapters.matpower.files import read_fields
from pp_opfbounds.api.certify import certify
from pp_opfbounds.api.check_proof import check_proof
from pp_opfbounds.api.planning import hosting_capacity
from pp_opfbounds.api.scenarios import single_outages
from pp_opfbounds.api.write_report import check_report, write_report
from pp_opfbounds.case_table import FAILED, CaseTable, cases_in, is_net
from pp_opfbounds.conic.solvers import SOLVERS
from pp_opfbounds.diagnosis.changes import describe_changes
from pp_opfbounds.errors import InputError, writing
from pp_opfbounds.questions.decisions import parse_decide
from pp_opfbounds.reports.planning import hosting_answer, hosting_rows
from pp_opfbounds.results.certificate import Certificate, Status
from pp_opfbounds.results.report import report_of
from pp_opfbounds.results.saving import check_destination, save_net
from pp_opfbounds.self_test import self_test

_PROGRAM = "pp-opfbounds"
_EPILOG = """\
examples:
  pp-opfbounds case30
  pp-opfbounds grid.m --relaxation sdp --json
  pp-opfbounds grid.json --time-limit 300 --output certified.json
  pp-opfbounds grid.json --secure outages --report dispatch.html
  pp-opfbounds grid.json --hosting-capacity --report hosting.html
  pp-opfbounds cases/ --table gaps.csv

exit codes:
  0    a bound was certified: optimal, bounded, or any bound with --no-local-solve
  1    an unexpected failure, or a failed --self-test
  2    bad input or options, a solver, extra or licence that is missing, or a file that cannot be written
  3    proved infeasible
  4    undecided: neither solved nor proved infeasible
  130  aborted by a second Ctrl-C (the first returns the best result so far)"""
_NOT_FOR_HOSTING = {
    "local_solve": "--no-local-solve",
    "skip_insecure": "--skip-insecure",
    **{name: f"--{name}" for name in ("relaxation", "minimize", "secure", "proof", "output")},
}


class Exit(IntEnum):
    """The command's exit codes."""

    CERTIFIED = 0
    FAILED = 1
    REFUSED = 2
    INFEASIBLE = 3
    UNDECIDED = 4
    ABORTED = 130


def main(arguments: Sequence[str] | None = None) -> int:
    return _command(_parser(), _run_or_test, arguments)


def check_main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog=f"{_PROGRAM}-check",
        description="Replay a proof file in exact arithmetic. The exit code is 0 for a valid one, and else 2.",
    )
    parser.add_argument("proof", metavar="PROOF", help=f"a file that {_PROGRAM} --proof wrote")
    parser.add_argument("case", metavar="CASE", nargs="?", help="to confirm that the proof is about it")
    parser.add_argument("--minimize", choices=("losses",), help="to confirm that, in place of the costs of CASE")
    return _command(parser, _check, arguments)


def _command(parser: argparse.ArgumentParser, run: Callable[..., Exit], arguments: Sequence[str] | None) -> int:
    options = vars(parser.parse_args(arguments))
    try:
        return run(**options)
    except (InputError, ImportError) as error:
        print(f"{parser.prog}: error: {error}", file=sys.stderr)
        return Exit.REFUSED
    except KeyboardInterrupt:
        print(f"{parser.prog}: aborted", file=sys.stderr)
        return Exit.ABORTED


def _check(proof: str, case: str | None, minimize: str | None) -> Exit:
    with _quietly():
        proved = check_proof(proof, None if case is None else _load(case), minimize=minimize)
    with _writing_to_stdout():
        print(proved)
    return Exit.CERTIFIED


def _run_or_test(cases: list[str], self_test_wanted: bool = False, **options: Any) -> Exit:
    if self_test_wanted:
        with _writing_to_stdout():
            return Exit.CERTIFIED if self_test(_say) else Exit.FAILED
    if "decide" in options:
        options["decide"] = parse_decide(options["decide"])
    if len(cases) > 1 or "table" in options or os.path.isdir(cases[0]):
        return _run_several(cases_in(cases), **options)
    _check_files(options)
    return (_run_hosting if options.pop("hosting_capacity", False) else _run)(cases[0], **options)


def _check_files(options: Mapping[str, Any]) -> None:
    """Refuse before the work what could not be written after it."""
    for flag, check in (("output", check_destination), ("report", check_report)):
        if flag in options:
            check(options[flag], options.get("overwrite", False))
    for one, other in combinations([flag for flag in ("proof", "output", "report") if flag in options], 2):
        if os.path.realpath(options[one]) == os.path.realpath(options[other]):
            raise InputError(f"--{one} and --{other} name the same file.")


def _certify(net: Any, secure: str | None = None, **options: Any) -> Certificate:
    return certify(net, secure=single_outages(net) if secure else None, **options)


def _run_several(
    cases: list[str], as_json: bool = False, table: Path | None = None, overwrite: bool = False, **options: Any
) -> Exit:
    """Print a row for each case as it finishes. One that is refused gets a row too, and the others go on."""
    for flag in {"output", "proof", "report", "hosting_capacity"} & options.keys():
        raise InputError(f"--{flag.replace('_', '-')} is for a single case. For several, --table saves their results.")
    rows, codes = CaseTable(cases, options, table, overwrite), []
    if not as_json:
        with _writing_to_stdout():
            _say(rows.line(None))
    for case in cases:
        if (row := rows.finished(case)) is None:
            try:
                with _quietly():
                    certificate = _certify(_load(case), **options)
            except InputError as error:
                print(f"{_PROGRAM}: error: {case}: {error}", file=sys.stderr)
                row = rows.add(case, {"status": FAILED, "reason": str(error)})
            else:
                if certificate._outcome.result.is_interrupted:
                    raise KeyboardInterrupt
                row = rows.add(case, certificate._summary())
        with _writing_to_stdout():
            _say(_as_json(row) if as_json else rows.line(row))
        codes.append(_exit_code(row, options.get("local_solve", True)))
    return Exit.REFUSED if Exit.REFUSED in codes else max(codes)


@contextmanager
def _quietly() -> Iterator[None]:
    """Standard output is for the result alone, and the notes repeat every warning that matters."""
    with redirect_stdout(sys.stderr), warnings.catch_warnings(action="ignore"):
        yield


def _run(
    case: str,
    as_json: bool = False,
    output: Path | None = None,
    report: Path | None = None,
    overwrite: bool = False,
    **options: Any,
) -> Exit:
    with _quietly():
        net = _load(case)
        if output is not None and isinstance(net, Path):
            read_fields(net)  # A file of another format gets its own message.
            raise InputError(
                f"--output saves a pandapower net, but {case} is read as a MATPOWER case, which has no "
                "tables for bounds. Use --json to keep its result."
            )
        certificate = _certify(net, **options)
        if output is not None:
            certificate._store_results()
    with ExitStack() as files:  # Each is written even if another, or the printing, fails.
        if report is not None:
            files.callback(write_report, certificate, report)
        if output is not None:
            files.callback(save_net, net, output, overwrite)
        with _writing_to_stdout():
            _show(certificate, as_json)
    return _exit_code(certificate._summary(), options.get("local_solve", True))


def _run_hosting(
    case: str, as_json: bool = False, report: Path | None = None, overwrite: bool = False, **options: Any
) -> Exit:
    for name in _NOT_FOR_HOSTING.keys() & options.keys():
        raise InputError(f"{_NOT_FOR_HOSTING[name]} cannot be combined with --hosting-capacity.")
    with _quietly():
        table = hosting_capacity(net := _load(case), **options)
    with ExitStack() as files:
        if report is not None:
            files.callback(write_report, table, report, net)
        with _writing_to_stdout():
            if as_json:
                _say("\n".join(map(_as_json, table.reset_index().to_dict("records"))))
            else:
                _say("\n".join([*hosting_answer(table, net), hosting_rows(table, net).to_string(index=False)]))
        for note in table.attrs["notes"]:
            print(f"{_PROGRAM}: note: {note}", file=sys.stderr)
    return max((_exit_code({"status": status}, True) for status in table["status"]), default=Exit.CERTIFIED)


def _load(case: str) -> Any:
    """A pandapower net, or the path of a MATPOWER case."""
    path = Path(case)
    if not is_net(case):
        return path
    if suffix_of(path) in NET_SUFFIXES:
        from pp_opfbounds.adapters.pandapower import load_net

        return load_net(path)
    networks = _named_networks()
    if case not in networks:
        similar = difflib.get_close_matches(case, networks)
        hint = f" Did you mean {' or '.join(similar)}?" if similar else ""
        raise InputError(f"{case} is neither a file nor a case of pandapower.networks.{hint}")
    return networks[case]()


def _named_networks() -> dict[str, Callable[[], Any]]:
    """The functions of `pandapower.networks` that build a net without arguments."""
    import pandapower.networks

    def needs_arguments(function: Callable[..., Any]) -> bool:
        try:
            inspect.signature(function).bind()
        except TypeError:
            return True
        return False

    return {
        name: function
        for name, function in inspect.getmembers(pandapower.networks, inspect.isfunction)
        if function.__module__.startswith("pandapower.networks") and not needs_arguments(function)
    }


@contextmanager
def _writing_to_stdout() -> Iterator[None]:
    """It may be a file on a full disk."""
    with writing("the result to standard output"):
        try:
            yield
            sys.stdout.flush()
        except OSError:
            with suppress(OSError):  # or Python would try again at exit, and change the exit code
                sys.stdout.close()
            raise


def _show(certificate: Certificate, as_json: bool) -> None:
    if as_json:
        print(_as_json(certificate._summary()))
        for change in describe_changes(certificate._source, certificate.decisions):
            print(f"{_PROGRAM}: change: {change}", file=sys.stderr)
        for note in certificate.notes:
            print(f"{_PROGRAM}: note: {note}", file=sys.stderr)
        return
    _say(report_of(certificate, for_command=True).text())


def _as_json(row: Mapping[str, Any]) -> str:
    finite = {
        name: None if isinstance(value, float) and not math.isfinite(value) else value for name, value in row.items()
    }
    return json.dumps(finite, allow_nan=False)


def _say(text: str) -> None:
    """A file's name can hold characters that the terminal's code page lacks."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)


def _exit_code(row: Mapping[str, Any], local_solve: bool) -> Exit:
    only_a_bound_was_wanted = not local_solve and math.isfinite(row["lower_bound"])
    if row["status"] == Status.UNDECIDED and not only_a_bound_was_wanted:
        return Exit.UNDECIDED
    return {FAILED: Exit.REFUSED, Status.INFEASIBLE.value: Exit.INFEASIBLE}.get(row["status"], Exit.CERTIFIED)


def _parser() -> argparse.ArgumentParser:
    """An option that is not given is left out, so that the defaults are those of `certify`."""
    parser = argparse.ArgumentParser(
        prog=_PROGRAM,
        usage="%(prog)s CASE [CASE ...] [--relaxation R] [--json] [options]\n       %(prog)s --self-test",
        description="Prove how far an AC optimal power flow solution can be from the global optimum,\n"
        "or that there is no solution.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        argument_default=argparse.SUPPRESS,
        allow_abbrev=False,
    )
    task = parser.add_mutually_exclusive_group(required=True)
    task.add_argument(
        "cases",
        nargs="*",
        default=[],
        metavar="CASE",
        help="a MATPOWER .m or .mat file, a pandapower .json or .xlsx file, a name from pandapower.networks, or a "
        "folder of such files; several give a table",
    )
    task.add_argument(
        "--self-test",
        dest="self_test_wanted",
        action="store_true",
        help="print versions, and try each solver on a small case",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    switch = argparse.BooleanOptionalAction

    add = parser.add_argument_group("search").add_argument
    add("--relaxation", metavar="R", help="auto (default), or a method such as soc, qc-n or sdp-n+qc+lnc")
    add(
        "--target-gap-percent",
        type=float,
        metavar="GAP",
        help="the gap that counts as optimal (default: 0.1)",
    )
    add("--time-limit", type=float, metavar="SECONDS", help="then the best result so far is printed")
    add("--no-local-solve", dest="local_solve", action="store_false", help="prove a lower bound only")
    add("--solver", choices=list(SOLVERS), help="for the bounds (default: auto)")
    add("--nlp-solver", choices=("auto", "casadi", "cyipopt"), help="for the AC solution (default: auto)")
    add("--n-jobs", type=int, metavar="N", help="cores to use (default: all)")

    add = parser.add_argument_group("question").add_argument
    add("--minimize", choices=("losses",), help="in place of the costs")
    add(
        "--decide",
        action="append",
        metavar="CELLS",
        help="cells to choose, such as trafo.tap_pos, switch.closed:3,7, trafo.tap_pos:0+1 or "
        "branch.TAP:8,9=0.95,1,1.05; may be repeated",
    )
    add("--radial", action="store_true", help="allow no loop through a decided switch or branch")
    add("--max-changes", type=int, metavar="N", help="the most decided cells that may change")
    add("--secure", choices=("outages",), help="the same set points must survive the outage of any one branch")
    add("--skip-insecure", action="store_true", help="leave out the outages that no dispatch is found to survive")
    add("--hosting-capacity", action="store_true", help="find the largest new plant that each bus can take")

    add = parser.add_argument_group("problem", "All but the first are pandapower's, for nets.").add_argument
    add(
        "--flow-limit",
        choices=("current", "apparent"),
        help="what a branch's rating limits (default: current for a net, apparent power for MATPOWER)",
    )
    add("--calculate-voltage-angles", action=switch, help="include phase shifts (default: yes)")
    add("--check-connectivity", action=switch, help="leave out unsupplied buses (default: yes)")
    add("--consider-line-temperature", action=switch, help="correct line resistances (default: no)")
    add("--run-control", action=switch, help="include the net's controllers (default: yes)")
    add("--trafo3w-losses", choices=("hv", "mv", "lv", "star"), help="where iron losses are (default: hv)")
    add("--switch-rx-ratio", type=float, metavar="RATIO", help="of switches with an impedance (default: 2)")
    add("--delta", type=float, help="the room around fixed set points (default: 1e-10)")

    add = parser.add_argument_group("output").add_argument
    add("--json", dest="as_json", action="store_true", help="print one JSON object instead of text")
    add("--output", type=Path, metavar="FILE", help="save the net with its solution and bounds, as .json, .xlsx or .p")
    add("--report", type=Path, metavar="FILE", help="write a report with pictures and tables, as .html or .xlsx")
    add("--table", type=Path, metavar="FILE", help="write a row per case to a .csv file, and resume from it")
    add("--proof", type=Path, metavar="FILE", help=f"write a proof, for {_PROGRAM}-check")
    add("--overwrite", action="store_true", help="let --output or --report replace a file, or --table start afresh")
    add("--progress", action=switch, help="show a bar on stderr (default: on long work in a terminal)")
    return parser
