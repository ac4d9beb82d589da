"""Loads a net from a file."""

import os
from collections.abc import Callable
from pathlib import Path

import pandas as pd
from pandapower.auxiliary import pandapowerNet
from pandapower.convert_format import convert_format
from pandapower.file_io import from_json_string
from pandapower.io_utils import from_dict_of_dfs

from pp_opfbounds.adapters.formats import content_of, suffix_of
from pp_opfbounds.adapters.pandapower import internals
from pp_opfbounds.adapters.pandapower.named_classes import check_named_classes
from pp_opfbounds.adapters.pandapower.new_nets import empty_net
from pp_opfbounds.adapters.pandapower.validation import REQUIRED
from pp_opfbounds.adapters.pandapower.workbook import read_sheets
from pp_opfbounds.adapters.text import decoded
from pp_opfbounds.errors import InputError, import_extra


def load_net(path: str | os.PathLike[str]) -> pandapowerNet:
    return load_excel(path) if suffix_of(path) == ".xlsx" else load_json(path)


def load_json(path: str | os.PathLike[str]) -> pandapowerNet:
    """Load a net saved by `pandapower.to_json`, in any common text encoding."""
    return _load(path, _from_json)


def load_excel(path: str | os.PathLike[str]) -> pandapowerNet:
    """Load a net saved by `pandapower.to_excel`."""
    import_extra("openpyxl", "excel")
    return _load(path, _from_workbook)


def _load(path: str | os.PathLike[str], parse: Callable[[bytes], pandapowerNet]) -> pandapowerNet:
    name = Path(path).name
    with content_of(path) as content:
        try:
            with internals.silence():
                net = parse(content)
        except InputError as error:
            raise InputError(f"{name} is not read: {str(error).rstrip('.')}.") from None
        except Exception as error:  # pandapower's decoder passes on whatever its input provokes.
            reason = f"{type(error).__name__}: {error}"
            raise InputError(f"{name} is not a pandapower net that can be read: {reason}") from error
        if not (isinstance(net, pandapowerNet) and all(isinstance(net.get(key), pd.DataFrame) for key in REQUIRED)):
            raise InputError(f"{name} is not a pandapower net.")
    return net


def _from_json(content: bytes) -> pandapowerNet:
    text = decoded(content, "it")
    check_named_classes(text)
    return from_json_string(text, convert=True)


def _from_workbook(content: bytes) -> pandapowerNet:
    """Take the steps of `from_excel`, with a check between them."""
    sheets = read_sheets(content)
    for table in sheets.values():
        check_named_classes(table.select_dtypes(object).to_numpy().tolist())
    net = empty_net()
    # pandapower 3.0 fails on a table that an empty net lacks, such as those of the bounds.
    net.update({name: pd.DataFrame() for name in sheets["dtypes"]["element"] if name in sheets and name not in net})
    net = from_dict_of_dfs(sheets, net)
    convert_format(net)
    return net
