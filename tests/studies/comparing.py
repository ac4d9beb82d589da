"""What a row has to mean: `certify` on the net, edited by hand."""

import copy

import numpy as np
import pytest

import pp_opfbounds as ob
from pp_opfbounds.adapters.matpower.columns import Branch, Bus, Gen


def edited(net, scenarios, label):
    single = copy.deepcopy(net)
    for (table, column), frame in scenarios.items():
        for index, value in frame.loc[label].items():
            if table == "gencost" and column[1:].isdigit():
                row = single[table][index - 1]
                row[3 + int(row[3]) - int(column[1:])] = value
            elif table == "bus" and isinstance(net[table], np.ndarray):
                single[table][single[table][:, 0] == index, Bus[column]] = value
            elif isinstance(net[table], np.ndarray):
                single[table][index - 1, {"gen": Gen, "branch": Branch}[table][column]] = value
            else:
                single[table].loc[index, column] = value
    return single


def assert_agrees_with_a_loop(net, scenarios, result, **options):
    for label, row in result.iterrows():
        certificate = ob.certify(edited(net, scenarios, label), target_gap_percent=0.01, n_jobs=1, **options)
        assert (row.status == "infeasible") == (certificate.status == "infeasible"), row.reason
        if row.status != "infeasible":
            assert row.lower_bound <= certificate.upper_bound + 1e-7 * abs(certificate.upper_bound)
            assert row.upper_bound == pytest.approx(certificate.upper_bound, rel=1e-3, abs=1e-6)
