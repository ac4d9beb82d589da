"""Notes say whose `runopp` they mean, since the package has one of its own."""

import ast
import re

from tests.manual import ROOT

UNOWNED = re.compile(r"""(?<!pandapower's )(?<![.\w"])runopp[ .,']""")
TRUE_OF_OURS_TOO = ("runopp does not run {}",)


def sentences_of(file):
    """Return a module's strings, without its docstrings."""
    nodes = list(ast.walk(ast.parse(file.read_text(encoding="utf-8"))))
    docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
    return [str(node.value) for node in nodes if isinstance(node, ast.Constant) and node not in docstrings]


def test_a_note_on_pandapowers_runopp_says_so():
    folders = ("adapters", "results", "situations", "studies")
    files = [file for folder in folders for file in (ROOT / "pp_opfbounds" / folder).rglob("*.py")]
    unowned = [text for file in files for text in sentences_of(file) if UNOWNED.search(text)]
    assert len(unowned) == len(TRUE_OF_OURS_TOO), unowned
    assert all(text.startswith(TRUE_OF_OURS_TOO) for text in unowned)
