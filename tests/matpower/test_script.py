"""The subset of MATLAB that case files may use, and its limits."""

import re

import numpy as np
import pytest

from pp_opfbounds.adapters.matpower import scanner
from pp_opfbounds.adapters.matpower.script import run_script
from pp_opfbounds.errors import InputError
from tests.matpower.cases import MATPOWER


def run(statements):
    return run_script(f"mpc.x = [1 2 3; 4 5 6];\n{statements}")["x"]


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("1 + 2 * 3 - 4 / 8", 6.5),
        ("8 / 4 / 2 - 1 - 1", -1),
        ("-2^2", -4),
        ("2^-1 * 4", 2),
        ("2^3^2", 64),
        ("true + true", 2),
        ("~0 + 1", 2),
        ("1 < 2 & 3 < 2 | 1 == 1", 1),
        ("sin(acos(0.6))", 0.8),
        ("[1 -2, 3 - 4, 5-6 + 7 +8]", [1, -2, -1, 6, 8]),
        ("[pi (2) (1 -3)]", [np.pi, 2, -2]),
        ("6./[1 2]", [6, 3]),
        ("[1 2].^[2 3]'", [[1], [8]]),
        ("[1:3, 9:-4:1, 2:1]", [1, 2, 3, 9, 5, 1]),
        ("[mpc.x' [7; 8; 9]]", [[1, 4, 7], [2, 5, 8], [3, 6, 9]]),
        ("ones(2, 1) * [3 4]", [[3, 4], [3, 4]]),
        ("mpc.x(end, [1 end-1])", [4, 5]),
        ("mpc.x(mpc.x(:, 1) > 2, :)", [4, 5, 6]),
        ("mpc.x(:)'", [1, 4, 2, 5, 3, 6]),
        ("mpc.x([2 3])", [4, 2]),
        ("mpc.x(mpc.x > 2)", [[4], [5], [3], [6]]),
        ("find(mpc.x > 4)", [[4], [6]]),
        ("[size(mpc.x) size(mpc.x, 2) max(2, [1 5])]", [2, 3, 3, 2, 5]),
    ],
)
def test_expressions_mean_what_they_do_in_matlab(expression, expected):
    value = run(f"mpc.x = {expression};")
    assert value.shape == np.atleast_2d(expected).shape
    np.testing.assert_allclose(value, np.atleast_2d(expected), rtol=1e-15)


@pytest.mark.parametrize(
    ("statements", "expected"),
    [
        ("mpc.x(:, [1 3]) = mpc.x(:, [3, 1]) * 2", [[6, 2, 2], [12, 5, 8]]),
        ("mpc.x(:, 2) = [7 8]", [[1, 7, 3], [4, 8, 6]]),
        ("mpc.x(mpc.x > 3) = 0", [[1, 2, 3], [0, 0, 0]]),
        ("mpc.x(end+1, 2) = 9", [[1, 2, 3], [4, 5, 6], [0, 9, 0]]),
        ("mpc.x(1, :) = []; mpc.x(:, 2) = []", [[4, 6]]),
        ("y = mpc.x; y(1, 1) = 0; z = mpc.x'; z(1, 1) = 0;", [[1, 2, 3], [4, 5, 6]]),
        ("mpc.x = mpc.x > 3; mpc.x(1, 1) = 0.5", [[1, 0, 0], [1, 1, 1]]),
        ("if 0, for k = 1:2, system('x'); y(end) = 1; end, end, mpc.x = 1", [[1]]),
        ("if 0\n mpc.x = 1\nelseif 1\n mpc.x = 2\nelseif 1\n mpc.x = 3\nelse\n mpc.x = 4\nend", [[2]]),
        ("if [1 0]\n mpc.x = 1\nelse\n if 1, mpc.x = 2; else mpc.x = 3; end\nend", [[2]]),
        ("mpc.x = 1; fprintf('%d%%\\n', 1); return\nmpc.x = 2", [[1]]),
        ("a = {1'}; mpc.x = 7; b = {1'};", [[7]]),
        ("define_constants; c = idx_dcline; mpc.x = [PD ANGMIN PC1 NCOST c.LOSS1]", [[3, 12, 11, 4, 17]]),
    ],
)
def test_statements_mean_what_they_do_in_matlab(statements, expected):
    assert run(statements).tolist() == expected


@pytest.mark.parametrize("function", ["idx_bus", "idx_brch", "idx_gen", "idx_cost"])
def test_index_functions_agree_with_matpowers_source(function):
    source = (MATPOWER / "lib" / f"{function}.m").read_text("utf-8")
    outputs = re.search(r"function (\[.*?\])", source, re.DOTALL)[1]
    values = dict(re.findall(r"^(\w+)\s*= (\d+);", source, re.MULTILINE))
    names = re.findall(r"\w+", outputs)
    assert run(f"{outputs} = {function}; mpc.x = {outputs};").tolist() == [[int(values[n]) for n in names]]


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("for k = 1:2, mpc.x(k, 1) = 0; end", "begins with 'for'"),
        ("eval('mpc.x = 0')", "begins with 'eval'"),
        ("load other.mat", "begins with 'load'"),
        ("function y = sqrt(x)", "begins with 'function'"),
        ("mpc = scale_load(2, mpc);", "'scale_load' is not a variable"),
        ("disp(evalc('mpc.x = 0'))", "'evalc' is not a variable"),
        ("names = {'a', evalc('mpc.x = 0')}", "'evalc' is not a variable"),
        ("[a, b] = deal(1, 2)", "'deal' with 2 results"),
        ("other = mpc", "field by field"),
        ("mpc.x += 1", "begins with 'mpc.x'"),
        ("Inf = 5", "cannot be redefined"),
        ("mpc.x = sqrt(-1)", "not a real number"),
        ("mpc.x = 1 / mpc.x", "not supported"),
        ("mpc.x = mpc.x + [1 2]", "do not fit"),
        ("mpc.x = mpc.x(3, 1)", "subscript 3 is not in a 2 by 3 matrix"),
        ("mpc.x = mpc.x(end)", "'end' needs"),
        ("mpc.x(0, 1) = 1", "subscript 0"),
        ("mpc.x(:, 1) = [1 2 3]", "cannot assign"),
        ("mpc.x = 0:0.1:1", "whole numbers"),
        ("if 1, mpc.x = 1", "inside an 'if'"),
        ("if 0, mpc.x = 1", "inside an 'if'"),
    ],
)
def test_anything_else_is_refused_with_its_line(statement, message):
    with pytest.raises(InputError, match=f"^line 2: .*{message}"):
        run(statement)


@pytest.mark.parametrize(
    "statement",
    [
        "y = " + "(" * 5000,
        "y = " + "[" * 5000,
        "y = " + "{" * 5000,
        "y = " + "-" * 5000 + "1",
        "y = " + "mpc.x(" * 5000,
        "y" + ".y" * 5000 + " = 1",
        "y = 1:1e15",
        "y = -1e308:1e308",
        "y = zeros(1e6, 1e6)",
        "y = (1:1e5)' + (1:1e5)",
        "y = (1:1e5)' * (1:1e5)",
        "y = mpc.x(ones(1, 1e5), ones(1, 1e5))",
        "mpc.x(1e6, 1e6) = 1",
        "y = 1;" + "y = [y y];" * 100,
    ],
    ids=lambda statement: statement[:24],
)
def test_blow_ups_meet_a_limit(statement):
    with pytest.raises(InputError, match=r"^line 2: .*limit of"):
        run(statement)


def test_plain_data_does_not_count_towards_the_token_limit(monkeypatch):
    monkeypatch.setattr(scanner, "MAX_TOKENS", 200)
    names = "mpc.names = {" + "'a';\n" * 50_000 + "};"
    assert run(names + "mpc.x = [" + "1 -2.5 Inf; % row\n" * 50_000 + "];").shape == (50_000, 3)
    with pytest.raises(InputError, match="more than 200 tokens"):
        run("mpc.x = 1" + "+1" * 200)


def test_a_ragged_row_deep_in_a_large_matrix_is_named():
    rows = ["1000.0001 2000.0002 3000.0003;"] * 30_000
    rows[25_000] = "1 2;"
    with pytest.raises(InputError, match="line 25002: this row has 2 entries"):
        run("mpc.x = [" + "\n".join(rows) + "];")
