import math

import pytest

from pp_opfbounds.studies import study


@pytest.fixture(autouse=True)
def _one_turn_each(monkeypatch):
    """A slow machine would give some scenarios a second round, and so change their order."""
    monkeypatch.setattr(study, "_QUICK_SECONDS", math.inf)
