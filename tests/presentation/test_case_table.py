"""Several cases on the command line."""

import hashlib
import shutil
from pathlib import Path

import pandapower as pp
import pandas as pd
import pytest

import pp_opfbounds as ob
from pp_opfbounds import cli
from pp_opfbounds.case_table import COLUMNS, cases_in
from tests.pipeline.nets import feeder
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


def test_what_other_programs_leave_in_a_folder_is_no_case(command):
    Path("cases/.ipynb_checkpoints").mkdir()
    for name in ("~$a.xlsx", "more/._a.m", ".~lock.a.xlsx#", ".#a.m", ".ipynb_checkpoints/a-checkpoint.m"):
        Path("cases", name).write_text("no case")
    Path("cases").rename(".cases")
    assert cases_in([".cases"]) == [".cases/case9.m", ".cases/case10.m", ".cases/more/ring.json"]
    assert cases_in([".cases/~$a.xlsx"]) == [".cases/~$a.xlsx"]


@pytest.mark.parametrize("name", ["=1+1.m", "+A1.m", "-2+3.m", "@SUM(1).m", " =1.m"])
def test_a_name_is_no_formula_in_the_table(run, monkeypatch, name):  # noqa: F811
    Path(name).write_text("nonsense")
    run(".", "--table", "gaps.csv")
    row = pd.read_csv("gaps.csv").iloc[0]
    assert row.case == f"./{name}"
    assert row.reason.startswith(f"'{name}")
    shutil.copy(MATPOWER_FILE, name)
    seen = certified_cases(monkeypatch)
    for _ in range(2):
        assert strict_json(run(".", "--table", "gaps.csv", "--json")[1])["case"] == name
    assert (len(seen), pd.read_csv("gaps.csv").case.tolist()) == (1, [f"./{name}"])


@pytest.mark.parametrize("costs", ["", "('costs', 'runopp'), ", "('costs', 'as_written'), "])
def test_a_table_of_version_0_3_keeps_its_rows_until_those_of_nets_are_renewed(command, monkeypatch, costs):
    shutil.copy(MATPOWER_FILE, "=1.m")
    cases, lines = ["=1.m", "cases/more/ring.json", "case9"], [",".join(COLUMNS[:-1])]
    for case in cases:
        content = hashlib.sha256(Path(case).read_bytes()).digest() if "." in case else case.encode()
        digest = hashlib.sha256(content + f"[{costs}('relaxation', 'soc')]".encode()).hexdigest()
        lines.append(f"{case},optimal,1.0,1.0,0.0,0.1,,{digest[:16]}")
    Path("gaps.csv").write_text("\n".join(lines))
    seen = certified_cases(monkeypatch)
    for given, is_old in ((cases[:2], [True, False, True]), *[(cases, [True, False, False])] * 2):
        assert command(*given, "--table", "gaps.csv")[0] == 0
        assert pd.read_csv("gaps.csv").upper_bound.eq(1).tolist() == is_old
    assert len(seen) == 2


def test_lost_load_is_printed_and_saved(command):
    net = feeder(3)
    net.line.loc[1, "in_service"] = False
    pp.to_json(net, "cut.json")
    out = command("cut.json", "cases/case9.m", "--table", "gaps.csv")[1]
    assert [line.split()[-1] for line in out.splitlines()] == ["unserved_mw", "0.8", "0"]
    assert pd.read_csv("gaps.csv").unserved_mw.tolist() == [0.8, 0.0]
    assert command("cut.json", "cases/case9.m", "--table", "gaps.csv")[1] == out
