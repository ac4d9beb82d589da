"""The shape of the package, and its manual."""

import ast
import re
import shutil
import subprocess
import sys
from graphlib import TopologicalSorter

import pytest

from pp_opfbounds.cli import main
from tests.cases import ROOT

KNOWS = {
    "rounding": [],
    "runtime": [],
    "problem": ["ldl", "rounding"],
    "jit": [],
    "ldl": ["jit", "runtime"],
    "conic": ["jit", "ldl", "rounding", "runtime"],
    "context": ["conic", "runtime"],
    "ac": ["problem", "runtime"],
    "questions": ["problem"],
    "adapters": ["questions", "problem", "ac", "rounding", "runtime"],
    "relaxations": ["problem", "conic", "rounding", "runtime"],
    "tightening": ["relaxations", "problem", "conic", "context", "rounding", "runtime"],
    "search": ["tightening", "relaxations", "ac", "problem", "conic", "context", "rounding", "runtime"],
    "checker": [],
    "proofs": ["checker", "search", "relaxations", "ac", "problem", "conic", "rounding", "runtime"],
    "results": ["search", "adapters", "ac", "problem", "rounding", "runtime"],
}
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("layer", KNOWS)
def test_data_flows_one_way(layer):
    package = ROOT / "pp_opfbounds"
    files = [*(package / layer).rglob("*.py"), *package.glob(f"{layer}.py")]
    nodes = (node for file in files for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))))
    modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    imported = {module.split(".")[1] for module in modules if module.startswith("pp_opfbounds.")}
    assert files
    assert imported <= {layer, "arrays", "errors", *KNOWS[layer]}


def test_no_modules_import_each_other_in_a_circle():
    """Imports in functions and for type checkers count too."""
    files = {
        ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): file
        for file in (ROOT / "pp_opfbounds").rglob("*.py")
    }

    def imported(file):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                package = file.relative_to(ROOT).parts[: -node.level]
                module = ".".join(filter(None, [*package, node.module]))
                names = (f"{module}.{alias.name}" for alias in node.names)
                yield from (name if name in files else module for name in names)

    graph = {module: set(imported(file)) & files.keys() for module, file in files.items()}
    order = list(TopologicalSorter(graph).static_order())
    assert order.index("pp_opfbounds.results.report") < order.index("pp_opfbounds.results.certificate")


def test_importing_prints_nothing_and_changes_no_global_state():
    script = """
import logging, os, signal, sys, threading, warnings
import casadi, clarabel, numpy, pandas, scipy.sparse.linalg, scipy.sparse.csgraph, threadpoolctl

def state():
    return (
        dict(os.environ), list(warnings.filters), numpy.geterr(), numpy.get_printoptions(), list(logging.root.handlers),
        logging.root.level, signal.getsignal(signal.SIGINT), threading.active_count(), list(sys.path),
    )

before = state()
import pp_opfbounds
assert state() == before
assert not {"pandapower", "matplotlib", "pyomo", "mosek", "distributed", "cyipopt"} & set(sys.modules)
"""
    finished = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=ROOT)
    assert (finished.returncode, finished.stdout, finished.stderr) == (0, "", "")


def examples(page):
    return re.findall(r"```python\n(.*?)```(?:\s*```text\n(.*?)```)?", page.read_text(encoding="utf-8"), re.DOTALL)


def commands(page):
    """Those that are shown with their output."""
    return re.findall(r"```console\n\$ pp-opfbounds (data/.*)\n([^`]+)```", page.read_text(encoding="utf-8"))


def is_as_shown(printed, shown):
    """Seconds may differ. Other numbers must agree to a millionth, or to one in the last digit after the point."""
    texts = (re.sub(r"[\d.]+ s\b", "s", " ".join(text.split())) for text in (printed, shown))
    ours, theirs = (re.split(r"(-?\d+(?:\.\d+)?)", text) for text in texts)
    return ours[::2] == theirs[::2] and all(
        float(our) == pytest.approx(float(their), 1e-6, 1.5 * 0.1 ** len(their.partition(".")[2]) * ("." in their))
        for our, their in zip(ours[1::2], theirs[1::2], strict=True)
    )


@pytest.mark.parametrize(
    ("printed", "agrees"),
    [
        ("gap 0.0001 % of 578.4857 at bus 28, in 3.5 s", True),
        ("gap 0.0096 % of 578.4858 at bus 28, in 0.1 s", False),
        ("gap 0.0001 % of 578.4307 at bus 28, in 0.1 s", False),
        ("gap 0.0001 % of 578.4858 at bus 29, in 0.1 s", False),
        ("gap 0.0001 % of 578.4858 at gen 28, in 0.1 s", False),
    ],
)
def test_a_sample_that_drifts_is_noticed(printed, agrees):
    assert is_as_shown(printed, "gap 0.0001 % of 578.4858 at bus 28, in 0.1 s") == agrees


@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page) or commands(page)], ids=lambda page: page.name
)
def test_the_examples_of_the_manual_run_and_print_what_is_shown(page, tmp_path, monkeypatch, capsys):
    shutil.copytree(ROOT / "data" / "examples", tmp_path / "data" / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys.modules["pp_opfbounds.api.runopp"], "_BOUND_SECONDS", 600.0)  # on any machine
    namespace = {}
    for code, shown in examples(page):
        exec(compile(code, page.name, "exec"), namespace)
        printed = capsys.readouterr().out
        assert not shown or is_as_shown(printed, shown), printed
    for arguments, shown in commands(page):
        main(arguments.split())
        printed = capsys.readouterr().out
        assert is_as_shown(printed, shown), printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
