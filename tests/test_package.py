"""The shape of the package."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter

import pytest

from tests.cases import ROOT

KNOWS = {
    "rounding": [],
    "runtime": [],
    "problem": ["ldl", "rounding"],
    "jit": ["runtime"],
    "ldl": ["jit", "runtime"],
    "conic": ["jit", "ldl", "rounding", "runtime"],
    "context": ["conic", "runtime"],
    "ac": ["problem", "ldl", "jit", "rounding", "runtime"],
    "questions": ["problem"],
    "adapters": ["questions", "problem", "ac", "rounding", "runtime"],
    "relaxations": ["problem", "conic", "rounding", "runtime"],
    "tightening": ["relaxations", "problem", "conic", "context", "rounding", "runtime"],
    "search": ["tightening", "relaxations", "ac", "problem", "conic", "context", "rounding", "runtime"],
    "checker": [],
    "proofs": ["checker", "search", "questions", "relaxations", "ac", "problem", "conic", "rounding", "runtime"],
    "joint": ["search", "relaxations", "ac", "problem", "conic", "context", "rounding", "runtime"],
    "export": ["adapters", "relaxations", "problem", "conic", "ac", "rounding"],
    "diagnosis": ["search", "adapters", "questions", "ac", "problem", "context", "runtime"],
    "scenarios": ["diagnosis", "adapters", "ac", "problem", "rounding"],
    "pipeline": [
        *("scenarios", "diagnosis", "joint", "proofs", "search", "adapters", "questions"),
        *("ac", "problem", "context", "rounding", "runtime"),
    ],
    "results": ["pipeline", "diagnosis", "search", "adapters", "questions", "ac", "problem", "rounding", "runtime"],
    "earlier_releases": ["pipeline", "scenarios", "adapters", "problem"],
    "studies": [
        *("earlier_releases", "results", "pipeline", "scenarios", "diagnosis", "search", "adapters"),
        *("relaxations", "ac", "problem", "conic", "context", "rounding", "runtime"),
    ],
    "planning": [
        *("results", "pipeline", "scenarios", "joint", "search", "adapters", "questions"),
        *("ac", "problem", "conic", "context", "jit", "rounding", "runtime"),
    ],
    "reports": ["results", "diagnosis", "adapters", "ac"],
    "api": [
        *("planning", "reports"),
        *(
            "studies",
            "earlier_releases",
            "results",
            "pipeline",
            "scenarios",
            "diagnosis",
            "export",
            "proofs",
            "checker",
        ),
        *(
            "search",
            "tightening",
            "adapters",
            "questions",
            "relaxations",
            "ac",
            "problem",
            "conic",
            "context",
            "runtime",
        ),
    ],
    "case_table": ["earlier_releases", "results", "adapters", "runtime"],
    "self_test": ["api", "ac", "conic", "jit"],
    "cli": ["self_test", "case_table", "api", "reports", "results", "diagnosis", "adapters", "questions", "conic"],
    "arrays": [],
    "errors": [],
}


def test_every_package_has_a_layer_and_knows_none_that_knows_it():
    package = ROOT / "pp_opfbounds"
    names = {path.stem for path in package.glob("[!_]*.py")} | {path.parent.name for path in package.glob("*/*.py")}
    assert names == set(TopologicalSorter(KNOWS).static_order())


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
