"""Several cases on the command line."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

import pp_opfbounds as ob
from pp_opfbounds import cli
from tests.presentation.examples import MATPOWER_FILE, NET_FILE
from tests.presentation.test_cli import run, strict_json  # noqa: F401


@pytest.fixture
def command(run):  # noqa: F811
    Path("cases/more").mkdir(parents=True)
    for source, name in ((MATPOWER_FILE, "case10.m"), (MATPOWER_FILE, "case9.m"), (NET_FILE, "more/ring.json")):
        shutil.copy(source, f"cases/{name}")
    Path("cases/notes.txt").write_text("no case")
    return run


def certified_cases(monkeypatch):
    seen = []
    monkeypatch.setattr(cli, "certify", lambda net, **options: seen.append(net) or ob.certify(net, **options))
    return seen


def test_a_folder_gives_a_named_row_for_each_case(command):
    code, out, _ = command("cases", "--table", "gaps.csv")
    table, alone = (
        pd.read_csv("gaps.csv", float_precision="round_trip"),
        strict_json(command("cases/case9.m", "--json")[1]),
    )
    assert code == 0
    assert table.case.tolist() == ["cases/case9.m", "cases/case10.m", "cases/more/ring.json"]
    assert [line.split()[0] for line in out.splitlines()] == ["case", *table.case]
    assert table.loc[0, ["status", "lower_bound"]].tolist() == [alone["status"], alone["lower_bound"]]


def test_json_has_a_line_for_each_case(command):
    out = command("cases/case9.m", "cases/more", "--json")[1]
    assert [strict_json(line)["case"] for line in out.splitlines()] == ["cases/case9.m", "cases/more/ring.json"]


def test_a_refused_case_gets_a_row_and_is_the_only_one_tried_again(command, monkeypatch):
    Path("cases/case9.m").write_text("mpc.bus = [")
    code, _, err = command("cases", "--table", "gaps.csv")
    assert (code, pd.read_csv("gaps.csv").status.eq("failed").tolist()) == (2, [True, False, False])
    assert "cases/case9.m" in err
    shutil.copy(MATPOWER_FILE, "cases/case9.m")
    seen = certified_cases(monkeypatch)
    assert command("cases", "--table", "gaps.csv")[0] == 0
    assert seen == [Path("cases/case9.m")]
    assert pd.read_csv("gaps.csv").lower_bound.count() == 3


def test_an_interrupted_case_is_not_stored(command, monkeypatch):
    from pp_opfbounds.runtime.budget import Budget

    command("cases/case9.m", "--table", "gaps.csv")
    monkeypatch.setattr(Budget, "interrupted", True)
    assert command("cases", "--table", "gaps.csv")[0] == 130
    assert pd.read_csv("gaps.csv").case.tolist() == ["cases/case9.m"]


@pytest.mark.parametrize("change", ["options", "file", "foreign table"])
def test_rows_of_another_problem_are_never_reused_or_lost(command, change):
    command("cases/case9.m", "--table", "gaps.csv")
    if change != "options":
        with Path("cases/case9.m" if change == "file" else "gaps.csv").open("a") as file:
            file.write("% edited\n")
    before, more = Path("gaps.csv").read_text(), ["--flow-limit", "current"] * (change == "options")
    code, _, err = command("cases/case9.m", "--table", "gaps.csv", *more)
    assert (code, Path("gaps.csv").read_text()) == (2, before)
    assert "--overwrite" in err
    assert command("cases/case9.m", "--table", "gaps.csv", "--overwrite", *more)[0] == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["cases", "--proof", "a.proof"], "--proof is for a single case"),
        (["cases", "--table", "cases/case9.m"], "must end in .csv"),
        (["empty"], "holds no file"),
    ],
)
def test_what_cannot_be_done_is_refused_before_any_solving(command, monkeypatch, arguments, message):
    Path("empty").mkdir()
    seen = certified_cases(monkeypatch)
    code, _, err = command(*arguments)
    assert (code, seen) == (2, [])
    assert message in err
