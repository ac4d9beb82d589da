"""Whatever the input, the reader gives a sound case or an `InputError`."""

import re
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pp_opfbounds.adapters.matpower import read_matpower
from pp_opfbounds.adapters.matpower.script import run_script
from pp_opfbounds.errors import InputError
from tests.matpower.cases import TEXT, dcline, triangle

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
seeded = settings(max_examples=200, derandomize=True, deadline=None, database=None)

PIECES = [
    *"[](){};,:'\"%=+-*/^~.&|<\n ", "...", "\n%{\n", "\n%}\n", "end", "if ", "else", "0", "1", "1e308", "Inf",
    "NaN", "[]", "mpc", "mpc.bus", "mpc.gen(", "zeros(", "é",
]  # fmt: skip
ODD_NUMBERS = [0, -1, 0.5, 1, 2, 4, 10, 20, 360, 1e-320, 1e308, -1e308, np.inf, -np.inf, np.nan]

expressions = st.recursive(
    st.sampled_from(["0", "1", "2", "-1.5", "1e308", "Inf", "NaN", "[]", "true", "mpc.x", "'a'", "end", ":"]),
    lambda inner: st.builds(
        str.format,
        st.sampled_from(
            [f"({{}} {operator} {{}})" for operator in ["+", "*", "/", ".^", ":", "<", "&&"]]
            + [f"{name}({{}}, {{}})" for name in ["mpc.x", "zeros", "size", "max"]]
            + ["[{} {}]", "[{}; {}]", "{}'", "~{}", "mpc.x({})", "find({})", "sqrt({})"]
        ),
        inner,
        inner,
    ),
    max_leaves=6,
)


def assert_sound(case):
    buses, branches, units, costs = case.buses, case.branches, case.units, case.costs
    for values in (
        *(buses.vm_min, buses.vm_max, buses.demand, buses.shunt),
        *(branches.yff, branches.yft, branches.ytf, branches.ytt),
        *(costs.polynomial, costs.segment_slope, costs.segment_intercept, case.rows.sums.linear.weight),
    ):
        assert np.isfinite(values).all()
    for low, high in (
        (0, buses.vm_min),
        (0, branches.rating),
        (buses.vm_min, buses.vm_max),
        (branches.angle_min, branches.angle_max),
        (units.output_min, units.output_max),
        (case.rows.row_min, case.rows.row_max),
    ):
        assert np.all(low <= high)
    assert set(np.r_[branches.from_bus, branches.to_bus, units.bus]) <= set(range(len(buses)))


@seeded
@given(st.lists(st.tuples(st.integers(0, len(TEXT)), st.integers(0, 3), st.sampled_from(PIECES)), max_size=3))
def test_edited_text(tmp_path_factory, edits):
    text = TEXT
    for position, dropped, piece in edits:
        text = text[:position] + piece + text[position + dropped :]
    path = tmp_path_factory.getbasetemp() / "edited.m"
    path.write_text(text, "utf-8")
    with suppress(InputError):
        assert_sound(read_matpower(path).case)


def test_text_cut_before_its_last_matrix_closes_is_refused(tmp_path):
    without_costs = range(TEXT.rindex("]", 0, TEXT.index("mpc.gencost")) + 1, TEXT.index("mpc.gencost") + 1)
    for length in set(range(0, TEXT.rindex("]") + 1, 3)).difference(without_costs):
        (tmp_path / "cut.m").write_text(TEXT[:length], "utf-8")
        with pytest.raises(InputError):
            read_matpower(tmp_path / "cut.m")


@seeded
@given(st.sampled_from(["mpc.x", "mpc.x({})", "mpc.x({}, {})"]), expressions, expressions, expressions)
def test_random_statements(target, row, column, value):
    try:
        result = run_script(f"mpc.x = [1 2; 2 1];\n{target.format(row, column)} = {value};")["x"]
    except InputError as error:
        result = str(error)
        assert result.startswith("line 2: ")
    assert isinstance(result, str) or result.ndim == 2


@seeded
@given(
    st.lists(
        st.tuples(
            st.sampled_from(["bus", "gen", "branch", "gencost", "dcline", "dclinecost"]),
            st.integers(0, 50),
            st.sampled_from(ODD_NUMBERS),
        ),
        max_size=3,
    )
)
def test_odd_numbers(edits):
    case = triangle(dcline=[dcline()], dclinecost=[[1, 0, 0, 3, 0, 0, 10, 5, 40, 50]])
    for table, position, value in edits:
        case[table].flat[position % case[table].size] = value
    with suppress(InputError):
        assert_sound(read_matpower(case).case)


@seeded
@given(st.data(), st.integers(1, 4), st.integers(1, 4))
def test_plain_rows_and_tokens_read_the_same_numbers(data, height, width):
    numbers = st.lists(st.floats(allow_nan=False), min_size=width, max_size=width)
    rows = data.draw(st.lists(numbers, min_size=height, max_size=height))
    gap = data.draw(st.sampled_from([" ", "\t", ",", " , "]))
    row_end = data.draw(st.sampled_from([";", "\n", ";\n\n", " % 1 ] 2\n"]))
    plain = row_end.join(gap.join(map(repr, row)) for row in rows)
    for body in (plain, re.sub(r"(inf|[\d.]+(e[-+]\d+)?)", r"(\1)", plain)):
        assert run_script(f"mpc.x = [{body}];")["x"].tolist() == rows
