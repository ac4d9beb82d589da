import math

import pytest

from pp_opfbounds.studies import rounds


@pytest.fixture(autouse=True)
def _one_turn_each(monkeypatch):
    """A slow machine would give some scenarios a second round, and so change their order."""
    monkeypatch.setattr(rounds, "_QUICK_SECONDS", math.inf)
