"""What a demand fit says of itself: its figures, its summary, its report and its folder."""

import html
import math
import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import simgrad as sg
from simgrad import traffic
from simgrad.traffic._counts.observations import Contradiction, Count, Site, Speed, Trips, Zone
from simgrad.traffic._demand.demand import Driving
from simgrad.traffic._demand.loading import open_scenario
from simgrad.traffic._fit.outcome import Suggestion
from simgrad.traffic._fit_report.charts import means_over_time
from simgrad.traffic._fit_report.summary import lines_text, next_step
from simgrad.traffic._fit_report.trips import volumes
from support.fit_outcomes import EAST, LEFT, NORTH, crossing, demand_of, edges_of, outcome_of, run
from support.scenarios import grid_network, road

ROWS = [(EAST, 0, 900, 100), (EAST, 900, 1800, 100), (NORTH, 0, 900, 25), (LEFT, 0, 1800, 15)]
EXACT = [row[-1] for row in ROWS]
MARKUP = '<script>alert("$x$")</script>'


@pytest.fixture(scope="module")
def setting(tmp_path_factory):
    net = grid_network().replace('<edge id="A1B1"', f'<edge id="A1B1" name="{html.escape(MARKUP)}"')
    return crossing(tmp_path_factory.mktemp("crossing"), net)


def fit_of(setting, runs, seen=None, rows=ROWS, **changes):
    return traffic.DemandFit.of(outcome_of(setting, rows, runs, seen, **changes))


def full_fit(setting):
    east, north = edges_of(setting, EAST), edges_of(setting, NORTH)
    seen = {
        "speeds": [Speed(east[:1], t, t + 900, v, "") for t, v in ((0, 8.0), (900, 12.0))]
        + [Speed(north, 0, 900, 99.0, "")],
        "contradictions": [Contradiction(f"{MARKUP} is too low.", (0, 3), (3,))],
        "zones": {
            MARKUP: Zone({east[0]: 1.0}, {}),
            "south": Zone({north[0]: 1.0}, {}),
            "out": Zone({}, {east[1]: 1.0, north[1]: 3.0}),
        },
        "matrix": [Trips(MARKUP, "out", t, t + 1200, 8.0, "") for t in (0, 1200, 2400)],
        "notes": (MARKUP,),
    }
    best = replace(demand_of(setting, {EAST: 20, LEFT: 3, NORTH: 7}), driving=Driving(tau=1.2))
    return fit_of(
        setting,
        [
            run([90, 110, 75, 15], [9, 11, math.nan], 40.0, 3.0, 1.0),
            run([100, 120, 25, 15], [8, 12, 5], 52.5),
        ],
        seen,
        demands=[best, demand_of(setting, {EAST: 25, NORTH: 5})],
        before=run([50, 50, 0, 0], [13, 13, 13]),
        held_out=np.array([130, 60, math.nan, 500]),
        suggestions=[Suggestion(Site((east[1:],), MARKUP), 400.0, 50.0, 0.3)],
    )


@pytest.fixture(scope="module")
def fit(setting):
    return full_fit(setting)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def test_geh_is_by_site_on_hourly_flows_and_rmsn_by_count(fit):
    worst, east, left = fit.sites
    assert (worst.paths, worst.hours, worst.counted, worst.simulated) == ((NORTH,), 0.25, 100, 300)
    assert worst.geh == approx(math.sqrt(2 * 200**2 / 400))
    assert (east.geh, east.low, east.high, east.before, east.held_out) == (0, 400, 440, 200, 380)
    assert east.place == f"{MARKUP}, EBT"
    assert [own.geh_share for own in (fit, *fit.demands)] == approx([2 / 3, 2 / 3, 1])
    assert fit.rmsn == approx(math.sqrt((100 + 100 + 2500) / 4) / 60)
    assert fit.speed_rmsn == approx(0.1)
    # The count that was left out stays among the sites, but is no test of a prediction.
    assert [own.left_out for own in fit.sites] == [0, 0, 1]
    assert (worst.held_out, left.held_out) == (None, None)
    assert fit.held_out_rmsn == approx(math.sqrt((30**2 + 40**2) / 2) / 100)
    assert fit.contradictions[0].left_out == ("counts.csv, line 5",)


def test_the_summary_gives_each_figure_and_calls_a_poor_fit_poor(fit):
    assert str(fit).splitlines() == [
        "The fit is poor: on the engine, GEH is under 5 at 2 of 3 counted sites (66%), and the usual standard is 85%.",
        "SUMO has not checked it, and may give other figures.",
        "The relative error (rmsn) is 0.43 in the counts and 0.10 in the speeds.",
        "No vehicle drove where 1 of the 3 speeds were measured.",
        "At sites held out of a trial fit, rmsn is 0.35 and GEH is under 5 at 100%: expect that beside the counted roads, and more further off.",
        "The mean delay of 30 vehicles is 40.0 s (40.0 to 52.5 s over 2 demands).",
        "The fit changed how people drive: headway (tau) +20%.",
        "In a run, 3 vehicles never entered and jams caused 1 teleport.",
        "The counts hold 1 contradiction, and the fit left out 1 count. In the rest, rmsn is 0.40.",
        f"{MARKUP} is too low.",
        f"One more count would help most at: {MARKUP}.",
        "To retime the signals on the 2 demands: simgrad signals optimize FOLDER",
    ]


@pytest.mark.parametrize(("wrong", "verdict"), [(30, "The demand fits"), (31, "is poor")])
def test_a_fit_is_poor_below_85_percent(setting, wrong, verdict):
    outcome = outcome_of(
        setting, [(EAST, 0, 900, 0)] * 200, [run([99] * wrong + [0] * (200 - wrong))]
    )
    named = [
        own._replace(site=own.site._replace(name=str(i)))
        for i, own in enumerate(outcome.observations.counts)
    ]
    seen = replace(outcome.observations, counts=named)
    first = str(traffic.DemandFit.of(replace(outcome, observations=seen))).splitlines()[0]
    assert verdict in first
    assert ("(85%)" in first) == (wrong == 30)


def test_trips_are_added_up_by_zone_and_by_road(fit, setting):
    assert [tuple(vars(own).values()) for own in fit.zone_pairs] == [
        (MARKUP, "out", 23, 23, 25, 12.0),
        ("south", "out", 7, 5, 7, 0.0),
    ]
    east, left = edges_of(setting, EAST), edges_of(setting, LEFT)
    assert volumes({east: 20, left: 3}, (0, 1800)) == {
        east[:1]: 46, east[1:]: 40, left[1:]: 6, east: 40, left: 6
    }  # fmt: skip


def test_the_band_of_the_chart_is_where_geh_is_5(fit):
    (band,) = (own for own in fit.plot().axes[0].collections if own.get_gid() == "band")
    counted, simulated = band.get_paths()[0].vertices.T
    assert 2 * (simulated - counted) ** 2 == approx(25 * (simulated + counted))
    assert simulated.max() > counted.max()


@given(st.lists(st.tuples(*[st.integers(1, 6)] * 3), min_size=1))
def test_a_mean_over_time_takes_the_rows_that_run_then(rows):
    counts = [Count(None, begin, begin + length, value, "") for begin, length, value in rows]
    times, (means,) = means_over_time(counts, [np.array([own.vehicles for own in counts], float)])
    for time, mean in zip(times[:-1], means, strict=True):
        running = [own.vehicles for own in counts if own.begin <= time < own.end]
        assert mean == approx(np.mean(running) if running else math.nan, nan_ok=True)


def test_lines_and_commands_can_be_read_and_pasted():
    lines = ["a.csv, line 2", "b.xml", "a.csv, line 9", "c.csv, line 1"]
    assert lines_text(lines) == "a.csv, lines 2, 9; b.xml; c.csv, line 1"
    assert lines_text([f"a.csv, line {i}" for i in range(20)]).endswith(", 11 and 8 more")
    assert next_step(1, "-my fit").endswith("optimize './-my fit'")


def test_the_folder_loads_again_and_names_stay_text(fit, tmp_path):
    fit.save(tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert "<script" not in page
    assert page.count("<svg") == 4
    assert "counts.csv, lines 2, 5" in page
    worst = re.search(r"<tr><td>1</td>.*?</tr>", page, re.DOTALL)[0]
    cells = re.sub("<.*?>", " ", worst).replace("\N{EN DASH}", "-").split()
    assert cells[-7:] == ["0.25", "100", "300", "14.1", "100-300", "-", "0"]
    assert traffic.simulate(tmp_path / "fitted.sumocfg").vehicles == 30
    again = traffic.DemandFit.load(tmp_path)
    assert (again.to_dict(), str(again), again.sites) == (fit.to_dict(), str(fit), fit.sites)
    with pytest.raises(sg.InputError, match="does not hold its network"):
        again.save(tmp_path)


def test_one_empty_site_on_a_road_with_no_signal_and_no_vehicle(tmp_path):
    setting = crossing(tmp_path / "in", road())
    rows, nobody = [(("a",), 0, 1800, 0)], demand_of(setting, {("a",): 0})
    found = fit_of(setting, [run([0])], rows=rows, demands=[nobody])
    found.save(tmp_path / "out")
    assert found.geh_share == 1
    assert np.isnan([found.rmsn, found.speed_rmsn, found.held_out_rmsn]).all()
    assert "congestion is poorly known" in str(found)
    assert "where nobody counted is unknown" in str(found)
    page = (tmp_path / "out/report.html").read_text()
    assert not re.search(r"signals optimize|\bnan\b|\bNone\b", str(found) + page)
    assert traffic.DemandFit.load(tmp_path / "out").to_dict() == found.to_dict()


@pytest.fixture
def no_report(monkeypatch):
    monkeypatch.setattr("simgrad.traffic._fit_report.folder.report_html", lambda found: "")


@pytest.mark.usefixtures("no_report")
class TestFolder:
    def test_a_smaller_fit_removes_the_surplus_demands_and_nothing_else(self, setting, tmp_path):
        fit_of(setting, [run(EXACT)] * 4).save(tmp_path)
        (tmp_path / "fitted-3.txt").write_text("mine")
        fit_of(setting, [run(EXACT)] * 2).save(tmp_path)
        assert contents(tmp_path).keys() == {
            *("fitted.sumocfg", "fitted.rou.xml", "fitted-2.sumocfg", "fitted-2.rou.xml"),
            *("fitted-3.txt", "report.html", "result.json"),
        }

    def test_a_users_copy_that_would_pass_for_a_demand_is_refused(self, setting, tmp_path):
        found = fit_of(setting, [run(EXACT)])
        found.save(tmp_path)
        (tmp_path / "fitted-2026.sumocfg").write_text("mine")
        before = contents(tmp_path)
        with pytest.raises(sg.InputError, match=r"fitted-2026\.sumocfg: this is not from"):
            found.save(tmp_path)
        assert contents(tmp_path) == before

    @pytest.mark.parametrize("name", ["fitted", "fitted-3"])
    def test_a_fitted_scenario_is_not_refitted_over_itself(self, setting, tmp_path, name):
        fit_of(setting, [run(EXACT)] * 3).save(tmp_path)
        before, fitted = contents(tmp_path), open_scenario(tmp_path / f"{name}.sumocfg")
        with pytest.raises(sg.InputError, match="this job reads that file"):
            fit_of(fitted.setting(0, 1800), [run(EXACT)]).save(tmp_path)
        assert contents(tmp_path) == before

    def test_a_file_of_counts_is_an_input(self, setting, tmp_path):
        fit_of(setting, [run(EXACT)]).save(tmp_path)
        found = fit_of(setting, [run(EXACT)], {"files": (tmp_path / "report.html",)})
        assert found.provenance.inputs[-1].name.endswith("report.html")
        with pytest.raises(sg.InputError, match="this job reads that file"):
            found.save(tmp_path)

    def test_a_fit_that_was_stopped_while_poor_leaves_an_earlier_one(self, setting, tmp_path):
        poor, good = (fit_of(setting, [run(c)], interrupted=True) for c in ([0] * 4, EXACT))
        shares = []
        for found in (poor, good, poor):
            found.save(tmp_path)
            shares.append(traffic.DemandFit.load(tmp_path).geh_share)
        assert shares == [0, 1, 1]
