"""`write_report`."""

import os
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd

from pp_opfbounds.adapters.reading import as_net
from pp_opfbounds.errors import InputError, import_extra
from pp_opfbounds.reports.certificates import certificate_document
from pp_opfbounds.reports.document import Document
from pp_opfbounds.reports.page import write_page
from pp_opfbounds.reports.planning import HOSTING_COLUMNS, area_document, hosting_document
from pp_opfbounds.reports.studies import study_document
from pp_opfbounds.reports.workbook import write_workbook
from pp_opfbounds.results.area import FlexibilityArea
from pp_opfbounds.results.certificate import Certificate
from pp_opfbounds.results.saving import check_destination, draft_for

_WRITERS = {".html": write_page, ".xlsx": write_workbook}


def write_report(result: Any, path: str | os.PathLike[str], net: Any = None) -> None:
    """Write the question, the answer and what is proved, with pictures and tables, for someone without Python.

    Args:
        result: A certificate, a flexibility area, or the table of `certify_scenarios` or `hosting_capacity`.
        path: An `.html` file, which needs no network, or an `.xlsx` workbook. An existing file is replaced.
        net: The pandapower net, for the elements' names and the map. A certificate has those by itself.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the name of a file, not a {type(path).__name__}.")
    check_report(path := Path(path), overwrite=True)
    document = _document(result, None if net is None else as_net(net))
    with draft_for(path, True, list(_WRITERS)) as draft:
        _WRITERS[draft.suffix](document, draft, f"Written by pp_opfbounds {import_module('pp_opfbounds').__version__}.")


def check_report(path: Path, overwrite: bool) -> None:
    """Raise now what would keep a report from being written after the work."""
    check_destination(path, overwrite, list(_WRITERS))
    for module in ("matplotlib", *["jinja2"] * (path.suffix.lower() == ".html")):
        import_extra(module, "report")


def _document(result: Any, net: Any) -> Document:
    if isinstance(result, Certificate):
        return certificate_document(result, net)
    if isinstance(result, FlexibilityArea):
        return area_document(result, net)
    columns = set(result.columns) if isinstance(result, pd.DataFrame) else set()
    if columns >= HOSTING_COLUMNS:
        return hosting_document(result, net)
    if columns >= {"status", "lower_bound", "upper_bound"}:
        return study_document(result, net)
    raise InputError(
        "write_report takes a certificate, one flexibility area, or the table of certify_scenarios or "
        f"hosting_capacity with all its columns, not this {type(result).__name__}."
    )
