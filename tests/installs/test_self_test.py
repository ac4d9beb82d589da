"""`pp-opfbounds --self-test` and the version."""

import re

import numpy as np
import pytest

import pp_opfbounds as ob
from pp_opfbounds import cli
from pp_opfbounds.conic.solvers import clarabel
from pp_opfbounds.conic.solvers.standard_form import StandardForm
from tests.installs.processes import environment_with, printed_by


@pytest.fixture
def self_test(capfd):
    def self_test():
        code = cli.main(["--self-test"])
        return code, dict(re.findall(r"^(.+?)  +(.+)$", capfd.readouterr().out, re.MULTILINE))

    return self_test


def test_it_names_the_versions_and_tries_each_solver(self_test):
    pytest.importorskip("llvmlite")
    code, lines = self_test()
    assert (code, lines["numpy"], lines["In use for bounds"]) == (0, np.__version__, "builtin and clarabel")
    assert {lines[name] for name in ("solver=builtin", "solver=clarabel", "nlp_solver=casadi", "runopp")} == {"works"}


def test_a_broken_solver_fails_it_although_another_stands_in(self_test, broken_cyipopt):
    code, lines = self_test()
    assert (code, lines["In use for solutions"], lines["runopp"]) == (1, "casadi", "works")
    assert lines["nlp_solver=cyipopt"].startswith("FAILED: cyipopt is installed, but does not load")


def test_it_goes_on_without_any_ipopt(self_test, no_ipopt):
    code, lines = self_test()
    assert (code, lines["In use for solutions"], lines["solver=clarabel"]) == (1, "none", "works")
    assert "Plugin 'ipopt' is not found" in lines["nlp_solver=casadi"]


def test_a_wrong_answer_fails_it(self_test, monkeypatch):
    def give_up(program, objectives, *_):
        return (StandardForm(program).failure() for _ in objectives)

    monkeypatch.setattr(clarabel, "solve", give_up)
    monkeypatch.setattr("pp_opfbounds.self_test._CHECKS", {"it": ob.self_test._CHECKS["solver=clarabel"]})
    code, lines = self_test()
    assert code == 1
    assert re.fullmatch(r"FAILED: it gave \S+ for a known cost of 1875", lines["it"])


def test_it_names_a_compiler_and_a_pandapower_that_do_not_load(tmp_path):
    for name in ("llvmlite", "pandapower"):
        (tmp_path / f"{name}.py").write_text("raise RuntimeError('deprecated')")
    code, text = printed_by(
        """
import contextlib, io, json
from pp_opfbounds.cli import main
with contextlib.redirect_stdout(io.StringIO()) as text:
    code = main(["--self-test"])
print(json.dumps([code, " ".join(text.getvalue().split())]))
""",
        environment_with(tmp_path),
    )
    assert code == 1
    assert "solver=builtin FAILED: llvmlite does not load: RuntimeError: deprecated" in text
    assert "runopp FAILED: RuntimeError: deprecated" in text
    assert "In use for bounds clarabel" in text


def test_the_command_has_the_version_of_the_package(capsys):
    with pytest.raises(SystemExit, match="0"):
        cli.main(["--version"])
    assert capsys.readouterr().out == f"pp-opfbounds {ob.__version__}\n"
    assert re.match(r"\d+\.\d+\.\d+", ob.__version__)


@pytest.mark.parametrize("arguments", [[], ["case9", "--self-test"]])
def test_the_command_takes_either_a_case_or_the_test(arguments):
    with pytest.raises(SystemExit, match="2"):
        cli.main(arguments)
