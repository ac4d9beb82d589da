import copy
import json
import subprocess
import sys

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from pandapower.toolbox import nets_equal
from scipy.spatial.distance import pdist

from pp_opfbounds import InputError, certify_schedule, single_outages, variables
from pp_opfbounds.results.plots import layout, plot_history, plot_scenarios
from pp_opfbounds.results.plots.layout import complete_places
from tests.presentation.examples import MATPOWER_FILE, overloaded_ring, quickly, ring
from tests.reports.examples import example


@pytest.fixture(autouse=True)
def _every_figure_renders_and_the_style_stays():
    plt.switch_backend("Agg")
    style = dict(mpl.rcParams)
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")
    assert dict(mpl.rcParams) == style


@pytest.fixture(scope="module")
def tightened():
    return quickly(ring(), "qc-n")


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def line(ax, label):
    return next(line for line in ax.lines if line.get_label() == label)


def test_history_ends_at_the_bounds(tightened):
    ax = plt.subplots()[1]
    assert tightened.plot(ax) is ax
    assert line(ax, "lower bound").get_ydata()[-1] == tightened.lower_bound
    assert line(ax, "best solution").get_ydata()[-1] == tightened.upper_bound
    assert tightened.history["stage"][0] in legend(ax)


def test_a_long_history_names_each_stage_once_and_ignores_a_far_start():
    history = pd.DataFrame(
        {
            "stage": ["limits", "soc", *(f"cuts {number}" for number in range(300))],
            "seconds": np.arange(302.0),
            "lower_bound": np.r_[-np.inf, -1e6, np.linspace(950, 999, 300)],
            "upper_bound": np.inf,
            "gap_percent": np.nan,
        }
    )
    ax = plot_history(history)
    assert legend(ax) == ["lower bound", "soc", "cuts"]
    assert 900 < ax.get_ylim()[0] < 950
    assert "-1000000" in ax.texts[0].get_text()


def test_limits_show_the_ranges_and_the_solution(tightened):
    voltages, _ = tightened.plot_limits()
    stated, proved = voltages.containers
    bus = tightened.limits.bus
    assert [bar.get_y() for bar in stated][1:] == pytest.approx([0.95] * 5)
    assert [bar.get_y() + bar.get_height() for bar in proved] == pytest.approx(bus["vm_pu_upper"].tolist())
    assert line(voltages, "best solution").get_ydata() == pytest.approx(bus["vm_pu"].to_numpy())
    with pytest.raises(InputError, match="two axes"):
        tightened.plot_limits(voltages)


def test_a_phase_shift_does_not_flatten_the_angles():
    net = ring()
    net.trafo["shift_degree"] = 150.0
    _, angles = quickly(net, "qc-n").plot_limits()
    assert np.ptp(angles.get_ylim()) < 20
    assert "less shift" in angles.get_ylabel()


def test_many_buses_form_a_sorted_band():
    voltages, _ = quickly(pn.case118(), target_gap_percent=5).plot_limits()
    solution = line(voltages, "best solution").get_ydata()
    assert len(solution) == 118
    assert (np.diff(solution) >= 0).all()
    assert len(voltages.get_xticks()) < 15


@pytest.mark.parametrize("without_geodata", [[], [3], slice(None)])
def test_the_grid_shows_angle_ranges_and_leaves_the_net_alone(tightened, without_geodata):
    net = ring()
    net.bus.loc[without_geodata, "geo"] = None
    before = copy.deepcopy(net)
    coloured = tightened.plot_grid(net, show="angles").collections[-1]
    branch = tightened.limits.branch
    widths = branch["va_diff_degree_upper"] - branch["va_diff_degree_lower"]
    assert coloured.get_array().tolist() == pytest.approx(widths.tolist())
    assert (coloured.get_segments()[0].tolist() == [[1.5, 0], [4, 1.8]]) == isinstance(without_geodata, list)
    assert nets_equal(net, before)


def test_an_infeasible_net_has_all_three_pictures():
    net = overloaded_ring()
    pp.create_bus(net, 20.0, index=40, in_service=False)
    certificate = quickly(net)
    ax = certificate.plot_grid(net)
    assert sum(text[0].isdigit() for text in legend(ax)) == len(certificate.conflicts)
    on_lines = certificate.conflicts["element"] == "line"
    assert len(ax.collections[-1].get_segments()) == on_lines.sum() > 0
    assert certificate.plot().get_title() == "Proved infeasible"
    assert "no feasible point" in certificate.plot_limits()[0].get_title()


def scaled(ax, label):
    """Return the values that the colour bar with this label is about."""
    (found,) = (each for each in ax.collections if each.colorbar and each.colorbar.ax.get_ylabel() == label)
    return found.get_array().tolist()


def test_a_solved_grid_shows_what_a_power_flow_gives_with_its_open_points_and_prices():
    net = ring()
    pp.create_switch(net, 4, 3, "l", closed=False)
    certificate = quickly(net)
    ax, prices = certificate.plot_grid(net), certificate.plot_grid(net, show="prices")
    certificate.write_solution(net)
    assert scaled(prices, "price per MW") == pytest.approx(net.res_bus.lam_p.tolist())
    certificate.write_setpoints(net)
    pp.runpp(net, numba=False, voltage_depend_loads=False)
    loading = [*net.res_line.loading_percent, *net.res_trafo.loading_percent]
    assert scaled(ax, "loading (%)") == pytest.approx(loading, abs=1e-3)
    assert scaled(ax, "voltage (pu)") == pytest.approx(net.res_bus.vm_pu.tolist(), abs=1e-6)
    near, far = (np.array(json.loads(net.bus.geo[bus])["coordinates"]) for bus in (4, 5))
    assert line(ax, "open point").get_xydata()[0] == pytest.approx(0.8 * near + 0.2 * far)
    assert "1. {} {}: {} binds".format(*certificate.binding.iloc[0, :3]) in legend(ax)


@pytest.mark.parametrize("is_secure", [False, True])
def test_the_conflict_plot_marks_what_a_power_flow_overloads(is_secure):
    net = ring()
    net.sgen["controllable"], net.sgen["p_mw"] = False, 0.0
    net.line["max_loading_percent"], net.bus["min_vm_pu"] = (100.0, 0.95) if is_secure else (40.0, 0.99)
    outage = {key: frame.iloc[4:] for key, frame in single_outages(net, "line").items()}
    ax = quickly(net, secure=outage if is_secure else None).plot_grid(net)
    net.line.loc[4, "in_service"] = not is_secure
    pp.runpp(net, numba=False, voltage_depend_loads=False)
    (branches,) = (each for each in ax.collections if "beyond" in each.get_label())
    assert len(branches.get_segments()) == (net.res_line.loading_percent > net.line.max_loading_percent).sum()
    low = [json.loads(geo)["coordinates"] for geo in net.bus.geo[net.res_bus.vm_pu < net.bus.min_vm_pu]]
    assert line(ax, "bus beyond its limit in a power flow").get_xydata().tolist() == low


def test_a_schedule_shows_the_price_and_the_limits_of_each_step():
    certificate, net = example("schedule")
    _, charges, prices, limits = certificate.plot_schedule()[0].figure.axes
    drawn = {each.get_label(): each.get_data().values for each in (*prices.patches, *limits.patches)}
    assert {each.get_ydata()[0] for each in charges.lines[1:]} == {25, 100}
    assert drawn["at the slack"] == pytest.approx([60, 90], rel=1e-5)
    for position, step in enumerate(certificate.steps.index):
        certificate.write_solution(solved := copy.deepcopy(net), step=step)
        assert drawn["dearest bus"][position] == pytest.approx(solved.res_bus.lam_p.max())
        assert drawn["branch ratings"][position] == pytest.approx(solved.res_line.loading_percent.max())
        assert drawn["voltage bands"][position] == pytest.approx(abs(solved.res_bus.vm_pu[1:] - 1).max() / 0.0005)
        ax = certificate.plot_grid(net, step=step)
        assert scaled(ax, "voltage (pu)") == pytest.approx(solved.res_bus.vm_pu.tolist())


@pytest.mark.parametrize(
    ("kind", "arguments", "message"),
    [
        ("secure", {"show": "volts"}, "must be"),
        ("secure", {"step": 0}, "no steps"),
        ("infeasible", {"show": "prices"}, "no solution"),
        ("schedule", {"show": "angles"}, "no angle ranges"),
    ],
)
def test_what_a_certificate_lacks_is_not_drawn(kind, arguments, message):
    certificate, net = example(kind)
    with pytest.raises(InputError, match=message):
        certificate.plot_grid(net, **arguments)


def test_the_grid_must_be_the_certified_one(tightened):
    with pytest.raises(InputError, match="other buses or branches"):
        tightened.plot_grid(pn.case9())
    with pytest.raises(InputError, match="needs a pandapower net"):
        quickly(MATPOWER_FILE).plot_grid(MATPOWER_FILE)


@pytest.mark.parametrize("count", [1, 2, 3, 40, 1001, 1200, 3000])
def test_no_two_buses_share_a_place_in_a_star_with_an_island(count):
    leaves = np.arange(1, count - 1)
    places = complete_places(np.full((count, 2), np.nan), 0 * leaves, leaves)
    assert np.isfinite(places).all()
    assert (pdist(places) > 1e-4).all()


def test_buses_stay_apart_wherever_the_axes_put_them(monkeypatch):
    monkeypatch.setattr(layout, "_principal_coordinates", lambda matrix: np.eye(len(matrix), 2))
    leaves = np.arange(1, 4000)
    assert pdist(complete_places(np.full((4000, 2), np.nan), 0 * leaves, leaves)).min() > 1e-3


def test_rounding_does_not_choose_among_equal_axes():
    star = np.eye(50) - 1 / 50
    noisy = star + 1e-15 * np.random.default_rng(0).normal(size=star.shape)
    assert layout._principal_coordinates(noisy) == pytest.approx(layout._principal_coordinates(star), abs=1e-9)


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(5),
        pd.date_range("2024-03-31", periods=5, freq="h", tz="Europe/Berlin"),
        pd.period_range("2024-01", periods=5, freq="M"),
        pd.Index(["a", "a", r"$\nosuchsymbol$", "c", "d"]),
        pd.MultiIndex.from_product([["winter"], range(5)]),
    ],
)
def test_scenarios_with_any_index(index):
    columns = {
        "status": ["optimal", "bounded", "undecided", "infeasible", "failed"],
        "lower_bound": [10, 11, 12, np.inf, np.nan],
        "upper_bound": [10, 14, np.inf, np.inf, np.nan],
    }
    study = pd.DataFrame(columns, index)
    ax = plot_scenarios(study)
    assert legend(ax) == [*(f"{status} (1)" for status in columns["status"]), "lower bound"]
    assert 9 < ax.get_ylim()[0] < 10 < 14 < ax.get_ylim()[1] < 15
    assert legend(plot_scenarios(study[3:4])) == ["infeasible (1)"]
    assert plot_scenarios(study[:0]).get_legend() is None


def test_scenarios_need_a_study():
    with pytest.raises(InputError, match="certify_scenarios"):
        plot_scenarios(pd.DataFrame({"status": []}))


def test_matplotlib_is_an_extra(tightened, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"\[plot\]"):
        tightened.plot()
    script = "import sys, pp_opfbounds; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_dollar_signs_in_the_users_words_are_no_mathematics():
    words, net = r"$\nosuchsymbol$", ring()
    loads = pd.DataFrame({0: [1.0, 2.0]}, pd.Index([words, "b"], name=words))
    certificate = certify_schedule(net, {("load", "p_mw"): loads}, "soc", step_hours=1, n_jobs=1)
    (schedule,), in_step = certificate.plot_schedule(), certificate.plot_grid(net, step=words)
    limit = {words: variables(net).res_bus.vm_pu[1] >= 1.5}
    grid = quickly(net, subject_to=limit).plot_grid(net)
    row = {
        "status": "infeasible",
        "lower_bound": np.inf,
        "upper_bound": np.inf,
        "limit": f"limit of {words}",
    }
    for ax in (schedule, in_step, grid, plot_scenarios(pd.DataFrame([row]))):
        ax.figure.draw_without_rendering()
        texts = [text.get_text() for text in ax.figure.findobj(mpl.text.Text) if "nosuchsymbol" in text.get_text()]
        assert texts
        assert not any(map(mpl.cbook.is_math_text, texts))
