"""Gzipped cases are read, and other formats are named for what they are."""

import bz2
import gzip
import io
import json
import pickle
import zipfile

import pandapower as pp
import pytest
from scipy.io import savemat

from pp_opfbounds import InputError
from pp_opfbounds.adapters import text
from pp_opfbounds.adapters.reading import read
from pp_opfbounds.cli import main
from tests.matpower.cases import TEXT, triangle
from tests.pandapower_nets.small_nets import feeder

RAW = "0, 100.0, 33, 0, 0, 50.0\n\n\n1,'MILL', 110.0, 3\n0 / END OF BUS DATA\nQ\n"
CIM = '<?xml version="1.0"?>\n<rdf:RDF xmlns:cim="http://iec.ch/TC57/2013/CIM-schema-cim16#"></rdf:RDF>'
OCTAVE = "# Created by Octave 7.3.0, Mon Jan 01 2024\n# name: mpc\n# type: scalar struct\n# ndims: 2\n 1 1\n"
POWERMODELS = json.dumps({"per_unit": True, "baseMVA": 100, "bus": {"1": {"bus_i": 1}}, "gen": {}, "branch": {}})


def zipped(*names):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name in names:
            archive.writestr(name, CIM)
    return buffer.getvalue()


@pytest.mark.parametrize("name", ["a.m", "a.mat", "a.json", "a.xlsx"])
def test_a_gzipped_case_is_the_case(tmp_path, name):
    writers = {
        "a.m": lambda path: path.write_text(TEXT, "utf-8"),
        "a.mat": lambda path: savemat(path, {"mpc": triangle()}),
        "a.json": lambda path: pp.to_json(feeder(), str(path)),
        "a.xlsx": lambda path: pp.to_excel(feeder(), str(path)),
    }
    writers[name](plain := tmp_path / name)
    (packed := tmp_path / f"{name}.GZ").write_bytes(gzip.compress(plain.read_bytes()))
    assert read(packed).fingerprint == read(plain).fingerprint


def test_a_gzipped_file_must_be_whole_and_within_the_limit(tmp_path, monkeypatch):
    path, packed = tmp_path / "a.m.gz", gzip.compress(TEXT.encode() + b" " * 10_000)
    path.write_bytes(packed[:-9])
    with pytest.raises(InputError, match="damaged gzip file"):
        read(path)
    path.write_bytes(packed)
    monkeypatch.setattr(text, "MAX_FILE_BYTES", 5000)
    with pytest.raises(InputError, match="unpacks to more than the limit"):
        read(path)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.raw", RAW, "a PSS/E file.*psse2mpc"),
        ("a.txt", "@!IC,SBASE,REV\n0,  100.00, 35, 0, 1, 60.00 / PSS(R)E\n", "a PSS/E file"),
        ("a.m", RAW.encode("utf-16"), "a PSS/E file"),
        ("a.json", '{"network": {"caseid": {}}}', "a PSS/E file"),
        ("a.RAW", "anything", "by its name a PSS/E file"),
        ("a.ucte", "##C 2007.05.01\r\nA comment\r\n##N\r\n##ZDE\r\n", "a UCTE-DEF file.*from_ucte"),
        ("a.xml", CIM, "CGMES.*from_cim"),
        ("a.zip", zipped("grid_EQ_001.xml", "readme.txt"), "CGMES.*from_cim"),
        ("a.zip", zipped("grid.xml"), "an archive of XML files, probably CGMES"),
        ("a.zip", zipped("case9.m"), "an archive. Unpack it"),
        ("a.m.bz2", bz2.compress(TEXT.encode()), "an archive. Unpack it"),
        ("a.json", POWERMODELS, "PowerModels JSON.*export_matpower"),
        ("a.json.gz", gzip.compress(POWERMODELS.encode()), "PowerModels JSON"),
        ("a.mat", OCTAVE, "in Octave's own format.*save -v7"),
        ("a", gzip.compress(OCTAVE.encode()), "in Octave's own format"),
        ("a.json", TEXT, r"MATLAB text, so its name must end in \.m\."),
        ("a.txt", '{"_class": "pandapowerNet"}', r"a pandapower net, so its name must end in \.json"),
        ("a.xls", zipped("xl/workbook.xml"), r"an Excel workbook, so its name must end in \.xlsx"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_another_format_is_named_with_the_way_to_convert_it(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    with pytest.raises(InputError, match=f"^{name} is {message}.*The formats that are read"):
        read(tmp_path / name)


def test_a_matpower_case_is_read_under_any_name_and_keeps_its_own_errors(tmp_path):
    (tmp_path / "a.raw").write_text(TEXT, "utf-8")
    assert read(tmp_path / "a.raw").fingerprint == read(triangle()).fingerprint
    (tmp_path / "a.raw").write_text(TEXT.replace("60.5", "60.5.1"), "utf-8")
    with pytest.raises(InputError, match=r"^a.raw, line 8: unexpected '.1' in a matrix. It was taken for a .m file"):
        read(tmp_path / "a.raw")


class LeavesAMark:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


@pytest.mark.parametrize(
    ("name", "protocol"), [("a.p", 2), ("a.pkl", 0), ("a.m", 5), ("a.json", 4), ("a.xlsx", 2), ("a.mat", 2)]
)
def test_a_pickle_is_never_opened(tmp_path, capsys, name, protocol):
    (tmp_path / name).write_bytes(pickle.dumps({"bus": LeavesAMark(tmp_path / "mark")}, protocol))
    assert main([str(tmp_path / name)]) == 2
    assert "pandapower.from_pickle" in capsys.readouterr().err
    assert not (tmp_path / "mark").exists()
