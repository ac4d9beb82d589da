"""A saved net cannot make pandapower import a module of the file's choice."""

import json
import sys

import numpy as np
import openpyxl
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl, ContinuousTapControl, SplineCharacteristic
from pandapower.timeseries import DFData, OutputWriter

from pp_opfbounds import InputError
from pp_opfbounds.adapters.pandapower import load_net
from tests.pandapower_nets.random_nets import net_of_all_elements
from tests.pandapower_nets.small_nets import feeder

MARKER = {"_module": "harmless_marker", "_class": "Marker", "_object": "{}"}
TEXT = json.dumps(MARKER)
ESCAPED = TEXT.replace("_module", "\\u005fmodul\\u0065")


def signed(module, name, content, **others):
    return {"_module": module, "_class": name, "_object": content, **others}


def table(cell):
    text = f'{{"columns": ["object"], "index": [0], "data": [[{cell}]]}}'
    return signed("pandas.core.frame", "DataFrame", text, orient="split")


def controller(state):
    return signed("pandapower.control.controller.const_control", "ConstControl", state)


@pytest.fixture(autouse=True)
def _marker_module(tmp_path, monkeypatch):
    source = "from pandapower.control.basic_controller import Controller\nclass Marker(Controller): pass\n"
    (tmp_path / "harmless_marker.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    yield
    sys.modules.pop("harmless_marker", None)


def saved_with(entry, path):
    document = json.loads(pp.to_json(feeder()))
    document["_object"]["extra"] = entry
    path.write_text(json.dumps(document))
    return path


ENTRIES = {
    "plain": MARKER,
    "function": signed("harmless_marker", "function", "Marker"),
    "in a list": [[MARKER]],
    "in a table": table(TEXT),
    "escaped": table(ESCAPED),
    "in a table that only pandas parses": table(TEXT.replace("}", ",}", 2).replace("{,}", "{}")),
    "in a controller in a table": table(json.dumps(controller(json.dumps({"x": json.loads(TEXT)})))),
    "before damage": controller(f'{{"x": {ESCAPED}, damage'),
    "overwritten": controller(f'{{"x": {TEXT}, "x": 1}}'),
    "in a net in a string": signed("pandapower.auxiliary", "pandapowerNet", TEXT),
}


@pytest.mark.parametrize("place", ENTRIES)
def test_a_foreign_module_in_json_is_not_imported(tmp_path, place):
    with pytest.raises(InputError, match=r"'harmless_marker\.Marker'.* load it with pandapower, and pass the net"):
        load_net(saved_with(ENTRIES[place], tmp_path / "net.json"))
    assert "harmless_marker" not in sys.modules


@pytest.mark.parametrize(
    "entry",
    [
        signed("builtins", "print", "marker"),
        signed("numpy", "load", "marker.npy"),
        signed("pandas", "read_pickle", "marker.p"),
        signed("pandapower.file_io", "from_pickle", "marker.p"),
        signed("pandapower.control.run_control", "run_control", "marker"),
        signed("pandapower.control.missing", "Marker", "{}"),
    ],
    ids=lambda entry: entry["_class"],
)
def test_a_known_package_may_not_be_called(tmp_path, entry):
    with pytest.raises(InputError, match=f"{entry['_class']}', which is no part of a plain"):
        load_net(saved_with(entry, tmp_path / "net.json"))


def test_a_table_cannot_be_another_file(tmp_path):
    (tmp_path / "other.json").write_text(table(TEXT)["_object"])
    entry = table(TEXT) | {"_object": str(tmp_path / "other.json")}
    with pytest.raises(InputError, match="in place of a table"):
        load_net(saved_with(entry, tmp_path / "net.json"))
    assert "harmless_marker" not in sys.modules


@pytest.mark.parametrize("column", ["object", "recycle"])
@pytest.mark.parametrize("text", [TEXT, ESCAPED, json.dumps(controller(f'{{"x": {TEXT}}}'))], ids=range(3))
def test_a_foreign_module_in_a_workbook_is_not_imported(tmp_path, column, text):
    pp.to_excel(feeder(), str(path := tmp_path / "net.xlsx"))
    book = openpyxl.load_workbook(path)
    sheet = book.create_sheet("controller")
    sheet.append([None, column])
    sheet.append([0, text])
    book.save(path)
    with pytest.raises(InputError, match="harmless_marker"):
        load_net(path)
    assert "harmless_marker" not in sys.modules


def test_a_users_own_controller_is_refused_even_when_it_is_imported(tmp_path):
    from harmless_marker import Marker

    Marker(net := feeder())
    pp.to_json(net, str(tmp_path / "net.json"))
    with pytest.raises(InputError, match="load it with pandapower, and pass the net object"):
        load_net(tmp_path / "net.json")


def test_what_pandapower_itself_saves_is_read(tmp_path):
    net = net_of_all_elements(0)
    ConstControl(net, "load", "p_mw", [20], profile_name=["a"], data_source=DFData(pd.DataFrame({"a": [1.0]})))
    ContinuousTapControl(net, 1, 1.0)
    SplineCharacteristic(net, np.array([0.0, 1.0, 2.0]), [1, 2, 4])
    OutputWriter(net)
    net["extras"] = {"a": (1, {2}), "b": np.int32(3), "c": pd.Series([1.0]), "d": net.bus.index, "e": np.True_}
    net.bus["name"] = "pv_module \u00e4 {"
    pp.to_json(net, str(tmp_path / "net.json"))
    loaded = load_net(tmp_path / "net.json")
    assert [type(entry) for entry in loaded.controller["object"]] == [ConstControl, ContinuousTapControl]
    assert loaded.bus["name"].tolist() == net.bus["name"].tolist()
