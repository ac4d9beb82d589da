import subprocess
import sys

import openpyxl
import pandapower as pp
import pytest

from pp_opfbounds import InputError
from pp_opfbounds.results.saving import save_net
from tests.disks import disk_with
from tests.presentation.examples import MATPOWER_FILE, ring


def cells(path):
    return {sheet.title: list(sheet.values) for sheet in openpyxl.load_workbook(path)}


@pytest.mark.parametrize("text", ["=Q1+A2", "{=Q1}", "+A2-Q1", "#N/A", "internal:Q1", "mailto:Q1", "007"])
def test_text_stays_text_in_a_workbook(tmp_path, text):
    net, path = ring(), tmp_path / "net.xlsx"
    net.name = net.bus["name"] = net.bus[text] = text
    save_net(net, path, overwrite=False)
    found = [cell for sheet in openpyxl.load_workbook(path) for row in sheet for cell in row if cell.value == text]
    assert len(found) == 2 * len(net.bus) + 3  # with the net's name, and the column's in its heading and in dtypes
    assert {(cell.data_type, cell.hyperlink) for cell in found} == {("s", None)}


def test_a_workbook_is_otherwise_that_of_pandapower(tmp_path):
    save_net(ring(), tmp_path / "ours.xlsx", overwrite=False)
    pp.to_excel(ring(), str(tmp_path / "theirs.xlsx"))
    assert cells(tmp_path / "ours.xlsx") == cells(tmp_path / "theirs.xlsx")


@pytest.mark.parametrize("name", ["net.json", "net.xlsx", "net.p"])
def test_a_full_disk_is_named_and_leaves_the_old_file(tmp_path, name):
    net, path = ring(), tmp_path / name
    path.write_text("old")
    with pytest.raises(InputError, match=f"Cannot write .*{name}: File too large"), disk_with(4000):
        save_net(net, path, overwrite=True)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_a_full_disk_behind_standard_output_gets_one_line(tmp_path):
    command = [sys.executable, "-B", "-m", "pp_opfbounds", MATPOWER_FILE, "--relaxation", "soc", "--solver", "clarabel"]
    with open(tmp_path / "result.txt", "w") as file, disk_with(50):
        result = subprocess.run(command, stdout=file, stderr=subprocess.PIPE, text=True)
    assert result.returncode == 2
    assert result.stderr == "pp-opfbounds: error: Cannot write the result to standard output: File too large.\n"
