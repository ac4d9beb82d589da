"""The classes that a saved net may name.

pandapower's decoder imports the `_module` of every object in a file, and its older versions call the `_class`.
Objects also lie in strings, which it decodes in turn.
"""

import importlib
import json
import re
from contextlib import suppress
from enum import Enum
from typing import Any

from pandapower.io_utils import JSONSerializableClass
from pandas.io.json import ujson_loads

from pp_opfbounds.errors import InputError

_DATA = {
    "builtins": "complex|tuple|set|frozenset",
    "geopandas.geodataframe": "GeoDataFrame",
    "networkx": "MultiGraph",
    "numpy": r"array|bool_?|(u?int|float|complex)\d+|u?intc|u?longlong|longdouble",
    "pandapower.auxiliary": "pandapowerNet",
    "pandas": r"DataFrame|Series|(Range|Int64|UInt64|Float64|Multi|Datetime|Timedelta|Period|Categorical)?Index",
    "pandas.core.frame": "DataFrame",
    "pandas.core.series": "Series",
    "shapely": "Point|LineString|Polygon",
}
_OWN_MODULE = re.compile(r"pandapower\.(run|(control|timeseries|protection)(\.[a-z]\w*)*)", re.IGNORECASE)


def check_named_classes(value: Any) -> None:
    """Raise if JSON text, or anything decoded from it, names what a net does not need."""
    if isinstance(value, list):
        for entry in value:
            check_named_classes(entry)
    elif isinstance(value, dict):
        _check_object(value)
    elif isinstance(value, str) and _may_name_a_module(value):
        if value == "_module":  # As the label of a row, it makes a table pass for an object.
            raise InputError("it uses _module as a label")
        # Objects are checked as they close, which is when pandapower would import, even if the rest is damaged.
        with suppress(json.JSONDecodeError):
            check_named_classes(json.loads(value, object_hook=_check_object))


def _may_name_a_module(text: str) -> bool:
    return "_module" in text or "\\u" in text


def _check_object(members: dict[str, Any]) -> None:
    module, name = members.get("_module"), members.get("_class")
    if "_module" in members and not _is_needed(module, name):
        named = f"{module}.{members.get('_object') if name == 'function' else name}"
        raise InputError(
            f"it names {named[:100]!r}, which is no part of a plain pandapower net, and loading it could run any code. "
            "If you trust the file, load it with pandapower, and pass the net object"
        )
    is_table = name in ("DataFrame", "Series")
    for key, value in members.items():
        if is_table and key == "_object" and isinstance(value, str):
            _check_table(value)
        else:
            check_named_classes(value)


def _check_table(text: str) -> None:
    """Check the text of a table.

    pandas takes text that is not JSON for a path or an address, and its parser accepts more than Python's.
    """
    if not re.match(r"\s*[\[{]", text):
        raise InputError(f"it has {text[:100]!r} in place of a table")
    if _may_name_a_module(text):
        check_named_classes(ujson_loads(text))


def _is_needed(module: Any, name: Any) -> bool:
    if name == "method":  # pandapower leaves it as text.
        return module not in _DATA
    if not (isinstance(module, str) and isinstance(name, str)):
        return False
    if module in _DATA:
        return re.fullmatch(_DATA[module], name) is not None
    if not _OWN_MODULE.fullmatch(module):
        return False
    try:
        found = getattr(importlib.import_module(module), name, None)
    except ImportError:
        return False
    return name == "function" or (isinstance(found, type) and issubclass(found, JSONSerializableClass | Enum))
