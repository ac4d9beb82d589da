"""Our own local method where a generator is about to run out, so that its equations could yield instead."""

import numpy as np
import pytest

import pp_opfbounds as ob
from pp_opfbounds.ac.local import LocalSolver
from pp_opfbounds.ac.starts import flat_start
from pp_opfbounds.adapters.reading import read
from pp_opfbounds.runtime.budget import Budget
from tests.studies.examples import two_buses


def lossless_tree(load, count=600):
    """Spread the load over many buses. The one generator has 50 MW, at a price of 10."""
    case = two_buses(load / count)
    buses, branches = np.repeat(case["bus"][1:], count, axis=0), np.repeat(case["branch"], count, axis=0)
    buses[:, 0] = branches[:, 1] = np.arange(2, count + 2)
    branches[:, 0] = buses[:, 0] // 2
    return case | {"bus": np.r_[case["bus"][:1], buses], "branch": branches}


@pytest.mark.parametrize("spare", [1e-4, 5e-4])
def test_the_price_is_the_generators_while_it_has_power_to_spare(spare):
    case = read(lossless_tree(50 - spare)).case
    prices = LocalSolver(case).solve(flat_start(case), Budget()).prices
    assert prices.demand.real / case.base_mva == pytest.approx(10, rel=1e-2)


@pytest.mark.parametrize("lack", [1e-7, 5e-7])
def test_a_load_just_beyond_the_generator_is_infeasible(lack, monkeypatch):
    monkeypatch.setattr("pp_opfbounds.ac.interior_point._LEAST_VARIABLES", 0)
    assert ob.certify(two_buses(50 + lack), "soc", n_jobs=1).status == "infeasible"
