"""The same case, saved in many ways."""

import codecs
import re

import numpy as np
import pytest
from scipy.io import savemat

from pp_opfbounds.adapters import text
from pp_opfbounds.adapters.matpower import files, read_matpower
from pp_opfbounds.errors import InputError
from tests.matpower.cases import TEXT, assert_same_problem, dcline, triangle

ENCODED = {
    **{name: TEXT.encode(name) for name in ("utf-8", "utf-8-sig", "utf-32", "cp1252", "cp850", "mac-roman")},
    **{name: TEXT.encode(name) for name in ("utf-16-le", "utf-16-be")},
    "utf-16-le with mark": codecs.BOM_UTF16_LE + TEXT.encode("utf-16-le"),
    "utf-16-be with mark": codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
    "shift-jis": (TEXT.encode("ascii", "replace").decode() + "% 電力系統の表\n").encode("shift-jis"),
    "ctrl-z": TEXT.encode() + b"\x1a",
}
LAYOUTS = {
    "crlf": TEXT.replace("\n", "\r\n"),
    "cr": TEXT.replace("\n", "\r"),
    "tabs": TEXT.replace(" ", "\t"),
    "no-break spaces": TEXT.replace(" ", "\xa0"),
    "commas": re.sub(r"(?<=[\df]) (?=[-\dI])", ", ", TEXT),
    "no semicolons": TEXT.replace(";", ""),
    "rows on one line": re.sub(r";\n    (?=\d)", "; ", TEXT),
    "continuations": TEXT.replace(" 110 ", " ... kV ] follows\n 110...\n").replace("gen = ", "gen = ...\n"),
    "block comments": TEXT.replace("    30 32", "%{\n 1 2 3 ];\n %{\n %}\nmpc.baseMVA = 1;\n%}\n    30 32"),
    "octave comments": TEXT.replace("% ", "# "),
    "extra columns": re.sub(r"(0\.9\d?|25|360|20);", r"\1 7 8 9;", TEXT),
    "expressions": TEXT.replace("60.5 25", "121/2 30 - 5").replace("20 -5", "2d1 -sqrt(25)"),
    "script": TEXT.partition("\n")[2],
    "another name": TEXT.replace("mpc", "grid").replace("triangle", "triangle()") + "end\n",
    "no last newline": TEXT.rstrip(";\n"),
}


@pytest.mark.parametrize("variant", [*ENCODED, *LAYOUTS])
def test_every_spelling_gives_the_same_problem(tmp_path, variant):
    path = tmp_path / "TRIANGLE.M"
    path.write_bytes(ENCODED.get(variant) or LAYOUTS[variant].encode())
    source = read_matpower(path)
    assert_same_problem(source, read_matpower(triangle()))
    assert source.notes == []
    assert source.problem == "MATPOWER's AC OPF of TRIANGLE.M"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "without defining a MATPOWER case"),
        (b"PK\3\4\0\0\0\0", "not a text file"),
        (TEXT.encode("utf-16")[:-1], "cut short"),
        (TEXT[: TEXT.index("0.08")].encode(), "line 16: the matrix that opens on line 14 is never closed"),
        (TEXT.replace("];", "", 1).encode(), "line 10: the matrix that opens on line 5 is never closed"),
        (TEXT.replace("60.5 ", "").encode(), "line 8: this row has 12 entries, but the rows above have 13"),
        (TEXT.replace("60.5", "60,5").encode(), "line 8: this row has 14 entries"),
        (TEXT.replace("60.5 ", "60.5,,").encode(), "line 8: expected a value"),
        (TEXT.replace("60.5", "60.5.1").encode(), "line 8: unexpected '.1'"),
        (TEXT.replace("60.5", "60i").encode(), "line 8: unexpected 'i'"),
        (TEXT.replace("60.5", "NaN").encode(), r"bus 20 \(row 3\) has a value that is not a finite number: PD"),
        (TEXT.replace("mpc.gen =", "%{\nmpc.gen =").encode(), "line 10: the file ends inside a block"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_damaged_file_is_refused_with_its_cause(tmp_path, content, message):
    (tmp_path / "bad.m").write_bytes(content)
    with pytest.raises(InputError, match=f"bad.m.*{message}"):
        read_matpower(tmp_path / "bad.m")


@pytest.mark.parametrize("name", ["missing.m", "missing.mat", "."])
def test_an_unreadable_path_is_refused(tmp_path, name):
    with pytest.raises(InputError, match="Cannot read"):
        read_matpower(tmp_path / name)


def test_a_file_beyond_the_size_limit_is_refused(tmp_path):
    with open(tmp_path / "huge.m", "wb") as file:
        file.truncate(text.MAX_FILE_BYTES + 1)
    with pytest.raises(InputError, match="limit of 250 MB"):
        read_matpower(tmp_path / "huge.m")


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("name", ["mpc", "results"])
def test_a_mat_file_with_a_struct(tmp_path, name, compressed):
    case = triangle(dcline=[dcline()], bus_name=np.array(["a", "b", "c"], dtype=object), A=np.empty((0, 0)))
    savemat(tmp_path / "case.MAT", {name: case}, appendmat=False, do_compression=compressed)
    assert_same_problem(read_matpower(tmp_path / "case.MAT"), read_matpower(case))


def test_separate_variables_are_version_1_as_in_loadcase(tmp_path):
    case = triangle()
    savemat(tmp_path / "case.mat", case)
    body = TEXT.partition("\n")[2].replace("mpc.", "")
    (tmp_path / "case.m").write_text("function [baseMVA, bus, gen, branch, areas, gencost] = f\n" + body, "utf-8")
    case["branch"][:, 11:] = 0
    for name in ("case.mat", "case.m"):
        source = read_matpower(tmp_path / name)
        assert_same_problem(source, read_matpower(case))
        assert "no angle limits" in source.notes[0]


def test_bad_mat_files_are_refused(tmp_path, monkeypatch):
    path = tmp_path / "case.mat"
    savemat(path, {"mpc": triangle()})
    for content, message in [
        (path.read_bytes()[:500], "not a MAT-file that can be read"),
        # An unknown type in place of baseMVA's, on which SciPy 1.17 crashes.
        (path.read_bytes().replace(b"\x09\0\0\0\x08", b"\0\0\0\0\x08"), "not a MAT-file that can be read"),
        (b"words" * 100, "not a MAT-file that can be read"),
        (b"MATLAB 7.3 MAT-file".ljust(512), "Save it with -v7"),
    ]:
        path.write_bytes(content)
        with pytest.raises(InputError, match=message):
            read_matpower(path)

    savemat(path, {"x": np.zeros(10_000)}, do_compression=True)
    with pytest.raises(InputError, match="must hold a struct named mpc"):
        read_matpower(path)
    monkeypatch.setattr(files, "MAX_FILE_BYTES", 50_000)
    with pytest.raises(InputError, match="unpacks to more than the limit"):
        read_matpower(path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("name", ["Süd", "é", "“Château” \u2013 20 °C, 5 €", "±±±§§"])
@pytest.mark.parametrize("rows", [0, 50_000])
def test_a_name_among_many_numbers_keeps_its_letters(encoding, name, rows):
    written = "1 2.5 -3e4;\n" * rows + f"% {name}\n" + TEXT
    assert text.decoded(written.replace("\n", "\r\n").encode(encoding), "case.m") == written
