"""Draws the README's hosting map."""

from pathlib import Path

import simbench

import pp_opfbounds as ob

if __name__ == "__main__":
    net = simbench.get_simbench_net("1-MV-rural--0-sw")
    cases = simbench.get_absolute_values(net, profiles_instead_of_study_cases=False)
    cases = {key: frame.loc[["hL", "lW"]] for key, frame in cases.items()}
    table = ob.hosting_capacity(net, scenarios=cases)
    ob.plot_hosting_capacity(net, table).figure.savefig(Path(__file__).parents[1] / "hosting-map.png", dpi=80)
