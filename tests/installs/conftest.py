import sys

import casadi
import pytest


@pytest.fixture
def broken_cyipopt(monkeypatch, tmp_path):
    (tmp_path / "cyipopt.py").write_text("raise ValueError('numpy.dtype size changed')")
    monkeypatch.delitem(sys.modules, "cyipopt", raising=False)
    monkeypatch.syspath_prepend(tmp_path)


@pytest.fixture
def no_ipopt(monkeypatch, broken_cyipopt):
    def refuse(*_):
        raise RuntimeError("Plugin 'ipopt' is not found.")

    monkeypatch.setattr(casadi, "nlpsol", refuse)
