"""Nets saved with to_excel, and edited afterwards."""

import json
import sys

import numpy as np
import openpyxl
import pandapower as pp
import pytest

from pp_opfbounds import InputError
from pp_opfbounds.adapters.pandapower import load_net, read_net, workbook
from pp_opfbounds.adapters.pandapower.source import _first_difference
from pp_opfbounds.cli import main
from tests.pandapower_nets.random_nets import net_of_all_elements
from tests.pandapower_nets.small_nets import add_unit, feeder


def with_piecewise_cost():
    net = feeder()
    pp.create_pwl_cost(net, add_unit(net, "sgen"), "sgen", [[0, np.float64(1.5), 1], [1.5, 2, 3]])
    net.ext_grid["max_p_mw"] = np.inf
    return net


def edited(path, edit):
    net = feeder()
    net.line["max_loading_percent"] = 80.0
    pp.to_excel(net, str(path))
    book = openpyxl.load_workbook(path)
    edit(book)
    book.save(path)
    return path


def set_cell(sheet, column, value):
    sheet.cell(2, [cell.value for cell in sheet[1]].index(column) + 1, value)


@pytest.mark.parametrize("build", [lambda: net_of_all_elements(0), with_piecewise_cost], ids=["all", "piecewise"])
def test_a_workbook_states_the_problem_of_its_net(tmp_path, build):
    pp.to_excel(net := build(), str(tmp_path / "net.xlsx"))
    assert _first_difference(read_net(load_net(tmp_path / "net.xlsx")).case, read_net(net).case) is None


def test_the_command_reads_what_it_wrote(tmp_path, capsys):
    pp.to_excel(feeder(), first := str(tmp_path / "net.xlsx"))
    options = ["--relaxation", "soc", "--n-jobs", "1", "--json"]
    assert main([first, *options, "--output", str(tmp_path / "again.xlsx")]) == 0
    assert main([str(tmp_path / "again.xlsx"), *options]) == 0
    one, other = map(json.loads, capsys.readouterr().out.splitlines())
    assert one["upper_bound"] == pytest.approx(other["upper_bound"])


def test_an_empty_row_and_a_name_like_a_formula_change_nothing(tmp_path):
    def edit(book):
        set_cell(book["bus"], "name", "=Q1+A2")
        book["bus"].insert_rows(3)

    assert load_net(edited(tmp_path / "net.xlsx", edit)).bus.index.tolist() == feeder().bus.index.tolist()


def test_a_limit_counts_whatever_the_case_and_the_spaces_of_its_heading(tmp_path):
    def edit(book):
        for cell in book["line"][1][1:]:
            cell.value = f" {cell.value.upper()} "

    assert set(load_net(edited(tmp_path / "net.xlsx", edit)).line["max_loading_percent"]) == {80}


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (
            lambda book: set_cell(book["line"], "max_loading_percent", "#REF!"),
            r"2 \(max_loading_percent\) of sheet line",
        ),
        (lambda book: set_cell(book["line"], "max_loading_percent", "=2*40"), "a formula without a value"),
        (
            lambda book: book["line"].cell(100_000, 16_000, 1),
            "sheet line takes it beyond the limit of 50,000,000 cells",
        ),
        (lambda book: set_cell(book["line"], "length_km", "0,5"), "length_km of line 0 is '0,5', not a number"),
        (lambda book: set_cell(book["load"], "in_service", "no"), "in_service of load 0 is 'no', not TRUE or FALSE"),
        (lambda book: set_cell(book["load"], "in_service", ""), "in_service of load 0 is empty"),
        (lambda book: book["bus"].insert_rows(1), "sheet bus must have the index in column A"),
        (lambda book: book["load"].delete_cols(1), "sheet load must have the index in column A"),
        (lambda book: book.remove(book["bus"]), "no sheet named bus"),
    ],
)
def test_a_workbook_that_cannot_be_trusted_is_refused(tmp_path, edit, message):
    with pytest.raises(InputError, match=f"^net.xlsx .*{message}"):
        load_net(edited(tmp_path / "net.xlsx", edit))


def test_a_workbook_is_within_the_limit_when_unpacked(tmp_path, monkeypatch):
    pp.to_excel(feeder(), str(path := tmp_path / "net.xlsx"))
    monkeypatch.setattr(workbook, "MAX_FILE_BYTES", path.stat().st_size)
    with pytest.raises(InputError, match="unpacks to more than the limit"):
        load_net(path)


def test_openpyxl_is_an_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match=r"\[excel\]"):
        load_net(tmp_path / "net.xlsx")
