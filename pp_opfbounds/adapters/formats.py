"""Tells the user what a file is, when it turns out not to be a case that can be read."""

import os
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from io import BytesIO
from pathlib import Path

from pp_opfbounds.adapters.text import decoded, read_bytes
from pp_opfbounds.errors import InputError

NET_SUFFIXES = (".json", ".xlsx")
CASE_SUFFIXES = (".m", ".mat", *NET_SUFFIXES)
_ACCEPTED = "The formats that are read are MATPOWER's .m and .mat, and pandapower's .json and .xlsx, also gzipped."
_PASS_IT = "and pass the net, or save it with pandapower.to_json."
_LOOKED_AT = 1 << 16
"""How many characters at a file's start are searched for the signs of a format."""

_PICKLE = (
    "a pickle, which is never opened, since opening one can run any code. "
    f"If you trust it, load it with pandapower.from_pickle, {_PASS_IT}"
)
_PSSE = "a PSS/E file. Convert its RAW form with powerio, or in MATPOWER with psse2mpc('grid.raw', 'grid.m')."
_UCTE = f"a UCTE-DEF file. Load it with pandapower.converter.ucte.from_ucte, {_PASS_IT}"
_CGMES = f"CGMES (CIM) data. Load its profiles with from_cim of pandapower.converter.cim.from_cim, {_PASS_IT}"
_POWERMODELS = "PowerModels JSON. In Julia, write it as a .m file with PowerModels.export_matpower."
_OCTAVE = "in Octave's own format, not a MAT-file. Load it in Octave, and save it again with save -v7."
_ARCHIVE = "an archive. Unpack it, and pass the case in it."

_BY_FIRST_BYTES = {
    rb"\x80[\x02-\x05]|\(dp\d+\r?\n|ccopy_reg\r?\n": _PICKLE,
    rb"Octave-1-[LB]|\x89HDF": _OCTAVE,
    rb"BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|Rar!\x1a|(?s:.{257})ustar[\0 ]": _ARCHIVE,
    rb"SQLite format 3\0": f"an SQLite database. Load it with pandapower.from_sqlite, {_PASS_IT}",
}
_BY_TEXT = {
    r"\A(?:# Created by Octave.*\n)?# name: \w+\n# type: ": _OCTAVE,
    r"(?i)\A(?:@!.*\n)* *[01](?: *, *| +)\d+\.\d*(?: *,| +\d\d\b| */| *\n)": _PSSE,
    r"(?i)\A *\d(?s:.*)\n *0 */ *end of \w+ data": _PSSE,
    r'\A\s*\{\s*"network"\s*:\s*\{\s*"caseid"': _PSSE,
    r"\A\s*##(?:C(?: \d{4}\.\d\d\.\d\d)?|N) *\n": _UCTE,
    r"\A\s*<(?s:.*)iec\.ch/TC57/": _CGMES,
}
_BY_SUFFIX = {".p": _PICKLE, ".pkl": _PICKLE, ".pickle": _PICKLE, ".raw": _PSSE, ".rawx": _PSSE, ".uct": _UCTE}


def suffix_of(path: str | os.PathLike[str]) -> str:
    """Return a file's suffix in lower case, or that of the file inside if it is gzipped."""
    return Path(Path(path).name.lower().removesuffix(".gz")).suffix


@contextmanager
def content_of(path: str | os.PathLike[str]) -> Iterator[bytes]:
    """Yield a file's bytes. If the block refuses them, and they are of a known other format, say that instead."""
    content = read_bytes(path)
    try:
        yield content
    except InputError as error:
        if description := _describe(content, suffix_of(path)):
            raise InputError(f"{Path(path).name} is {description} {_ACCEPTED}") from error
        if suffix_of(path) not in CASE_SUFFIXES:
            raise InputError(f"{error} It was taken for a .m file. {_ACCEPTED}") from error
        raise


def _describe(content: bytes, suffix: str) -> str | None:
    """Return what the file is and what to do with it, in words to follow "is", or None if that is not known."""
    for pattern, description in _BY_FIRST_BYTES.items():
        if re.match(pattern, content):
            return description
    if content.startswith(b"PK\3\4"):
        return _describe_zip(content, suffix)
    if re.match(rb"MATLAB \d\.\d MAT-file", content):
        return _misnamed("a MAT-file", ".mat", suffix)
    with suppress(InputError):
        text = decoded(content, "")
        if re.match(r"\s*\{", text):
            if '"pandapowerNet"' in text:
                return _misnamed("a pandapower net", ".json", suffix)
            if '"per_unit"' in text and '"bus"' in text:
                return _POWERMODELS
        for pattern_of_text, description in _BY_TEXT.items():
            if re.match(pattern_of_text, text[:_LOOKED_AT]):
                return description
        if re.search(r"^[ \t]*+(?:function\b.*=|mpc\.\w+ *=)", text[:_LOOKED_AT], re.MULTILINE):
            return _misnamed("MATLAB text", ".m", suffix) if suffix in (".mat", *NET_SUFFIXES) else None
    return f"by its name {_BY_SUFFIX[suffix]}" if suffix in _BY_SUFFIX else None


def _describe_zip(content: bytes, suffix: str) -> str | None:
    try:
        names = [name.lower() for name in zipfile.ZipFile(BytesIO(content)).namelist()]
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        return None
    if "xl/workbook.xml" in names:
        return _misnamed("an Excel workbook", ".xlsx", suffix)
    is_profile = re.compile(r"(?:^|[_/-])(?:eq|tp|ssh|sv)(?:[_-].*)?\.(?:xml|zip)$").search
    if any(map(is_profile, names)):
        return _CGMES
    if names and all(name.endswith((".xml", "/")) for name in names):
        return f"an archive of XML files, probably {_CGMES}"
    return _ARCHIVE


def _misnamed(what: str, needed: str, suffix: str) -> str | None:
    return None if suffix == needed else f"{what}, so its name must end in {needed}."
