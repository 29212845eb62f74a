"""`traffic.fit_demand`, on demands that are known."""

import itertools
import json

import numpy as np
import pytest
from pytest import approx

import simgrad as sg
from simgrad import traffic
from simgrad._base.errors import SumoError
from simgrad._optim.budget import Budget
from simgrad.traffic._demand.sumo_runs import SumoRuns
from simgrad.traffic._fit import fitting
from simgrad.traffic._fit.pacing import Pacing
from simgrad.traffic._fit.simulators import Simulator
from support.commands import command
from support.fits import counts_file, fit, observe, speeds_file, table, vehicles_on
from support.scenarios import (
    connection,
    edge,
    flow,
    fork,
    grid_network,
    needs_sumo,
    outputs,
    program,
    road,
    write,
)

SIGNAL = program((27, "G"), (3, "y"), (30, "r"))
TURNS = [
    ("A1B1", "B1C1", 0, 900, 120),
    ("A1B1", "B1B2", 0, 900, 20),
    ("A1B1", "B1B0", 0, 900, 0),
    ("C1B1", "B1A1", 0, 900, 90),
    ("B0B1", "B1B2", 0, 900, 40),
]


def steady(name, start, end, per_hour, begin=0, until=900, more=""):
    times = f'begin="{begin}" end="{until}" vehsPerHour="{per_hour}"'
    return f'<flow id="{name}" from="{start}" to="{end}" {times} {more}/>'


@pytest.fixture
def crossing(tmp_path):
    return write(tmp_path, grid_network(), "", begin=0, end=900), counts_file(tmp_path, *TURNS)


def test_counted_turns_are_met_and_an_uncounted_approach_is_not_empty(crossing):
    result = fit(*crossing)
    for site in result.sites:
        assert site.simulated == approx(site.counted, rel=0.06, abs=9)
    assert vehicles_on(result, "A1B1", "B1B0") <= 1
    assert 15 < vehicles_on(result, "B2B1") < 200
    assert "B2B1" in result.suggestions[0].name


def test_flows_follow_the_counts_from_one_quarter_hour_to_the_next(tmp_path):
    wanted = [50, 200, 100]
    rows = [("a", "b", 900 * i, 900 * (i + 1), count) for i, count in enumerate(wanted)]
    result = fit(write(tmp_path, road(), "", begin=0, end=2700), counts_file(tmp_path, *rows))
    assert result.outcome.measured[0].counts == approx(wanted, abs=5)


def test_traffic_that_was_counted_before_and_after_a_junction_drives_through_it(tmp_path):
    config = write(tmp_path, grid_network(1, 3), "", begin=0, end=900)
    rows = [("A1B1", "B1C1", 0, 900, 150), ("C1D1", "D1E1", 0, 900, 130)]
    rows += [(a, b, 0, 900, 5) for a, b in [("B0B1", "B1C1"), ("B2B1", "B1C1"), ("C1D1", "D1D0")]]
    assert vehicles_on(fit(config, counts_file(tmp_path, *rows)), "B1C1", "C1D1") > 95


@pytest.mark.slow
def test_speeds_tell_the_demand_behind_a_full_stop_line(tmp_path):
    net = road(SIGNAL, first=1500, second=100)
    truth = write(
        tmp_path / "true", net, steady("f", "a", "b", 1050, until=1800), begin=0, end=1800
    )
    counts, speeds, delay = observe(truth, tmp_path, [("a", "b")], ["a"], 1800)
    empty = write(tmp_path, net, "", begin=0, end=1800)
    assert fit(empty, counts, iterations=4).mean_delay_s < 0.6 * delay
    result = fit(empty, counts, speeds=speeds, iterations=14)
    assert result.mean_delay_s == approx(delay, rel=0.2)
    assert result.geh_share == 1


@pytest.mark.slow
def test_speeds_tell_of_surges_that_the_counts_hide(tmp_path):
    net = road(SIGNAL, second=100)
    surges = [steady(f"s{t}", "a", "b", 1500, t + 300, t + 500) for t in (0, 900)]
    routes = steady("f", "a", "b", 200, until=1800) + "".join(surges)
    truth = write(tmp_path / "true", net, routes, begin=0, end=1800)
    counts, speeds, delay = observe(truth, tmp_path, [("a", "b")], ["a"], 1800)
    empty = write(tmp_path, net, "", begin=0, end=1800)
    assert fit(empty, counts).mean_delay_s < 0.6 * delay
    result = fit(empty, counts, speeds=speeds, iterations=12)
    assert result.mean_delay_s == approx(delay, rel=0.25)


@pytest.mark.slow
def test_slow_drivers_are_told_from_heavy_traffic(tmp_path):
    slow = '<vType id="slow" speedFactor="0.85"/>'
    routes = slow + steady("f", "a", "b", 300, until=3600, more='type="slow"')
    truth = write(tmp_path / "true", road(), routes, begin=0, end=3600)
    counts, speeds, _ = observe(truth, tmp_path, [("a", "b")], ["a", "b"], 3600)
    result = fit(
        write(tmp_path, road(), "", begin=0, end=3600), counts, speeds=speeds, iterations=10
    )
    assert result.demands[0].driving["speed"] < 0.94
    assert result.vehicles == approx(300, rel=0.1)


@pytest.mark.slow
def test_a_queue_that_passes_more_than_usual_shows_a_quicker_discharge(tmp_path):
    net = road(SIGNAL, second=100)
    brisk = '<vType id="brisk" minGap="1.5" sigma="0.3"/>'
    routes = brisk + steady("f", "a", "b", 1100, until=3600, more='type="brisk"')
    truth = write(tmp_path / "true", net, routes, begin=0, end=3600)
    counts, speeds, _ = observe(truth, tmp_path, [("a", "b")], ["a"], 3600)
    result = fit(write(tmp_path, net, "", begin=0, end=3600), counts, speeds=speeds, iterations=12)
    driving = result.demands[0].driving
    assert driving["min_gap"] < 0.98 and driving["sigma"] < 0.95 and driving["tau"] >= 1


def test_the_scenarios_own_demand_stays_where_the_counts_say_nothing(tmp_path):
    routes = steady("east", "A1B1", "B1C1", 300) + steady("north", "B0B1", "B1B2", 200)
    config = write(tmp_path, grid_network(), routes, begin=0, end=900)
    result = fit(config, counts_file(tmp_path, ("A1B1", "B1C1", 0, 900, 140)))
    assert result.sites[0].simulated == approx(560, rel=0.05)
    assert result.sites[0].before == approx(300, rel=0.15)
    assert vehicles_on(result, "B0B1", "B1B2") == approx(50, abs=1)
    assert vehicles_on(result, "C1B1") + vehicles_on(result, "B2B1") <= 2
    departures = set(result.outcome.demands[0].depart)
    assert sum(time in departures for time in range(0, 900, 18)) >= 48


def test_a_turn_that_the_scenarios_own_demand_lacks_gets_its_count(tmp_path):
    config = write(tmp_path, grid_network(), steady("east", "A1B1", "B1C1", 300), begin=0, end=900)
    result = fit(config, counts_file(tmp_path, ("C1B1", "B1A1", 0, 900, 60)))
    assert result.sites[0].simulated == approx(240, rel=0.1)
    assert vehicles_on(result, "A1B1", "B1C1") == approx(75, abs=1)


def test_counts_choose_between_the_routes_of_one_pair(tmp_path):
    rows = ("a", "short", 0, 900, 30), ("a", "long", 0, 900, 90)
    result = fit(write(tmp_path, fork(), "", begin=0, end=900), counts_file(tmp_path, *rows))
    assert [vehicles_on(result, "a", own) for own in ("short", "long")] == approx([30, 90], abs=5)


ZONES = "".join(
    f'<taz id="{name}"><tazSource id="{source}" weight="1"/><tazSink id="{sink}" weight="1"/></taz>'
    for name, source, sink in [("W", "A1B1", "B1A1"), ("E", "C1B1", "B1C1"), ("N", "B2B1", "B1B2")]
)


def test_a_matrix_is_kept_where_nothing_was_counted_and_trips_stay_in_its_zones(tmp_path):
    config = write(tmp_path, grid_network(), "", ZONES, begin=0, end=900)
    cells = [("W", "E", 0, 900, 40), ("W", "N", 0, 900, 10), ("E", "W", 0, 900, 70)]
    od = table(tmp_path / "od.csv", "origin,destination,begin,end,trips", cells)
    result = fit(config, counts_file(tmp_path, ("A1B1", "", 0, 900, 100)), od=od)
    trips = {(own.origin, own.destination): own.vehicles for own in result.zone_pairs}
    assert trips["E", "W"] == approx(70, abs=3) and sum(trips.values()) == result.vehicles
    assert trips["W", "E"] / trips["W", "N"] == approx(4, rel=0.3)
    assert result.sites[0].simulated == approx(400, rel=0.05)


def test_trips_of_a_matrix_that_have_no_route_are_named(tmp_path):
    zones = '<taz id="A" edges="a"/><taz id="B" edges="b"/>'
    cells = [("A", "B", 0, 900, 40), ("B", "A", 0, 900, 25)]
    od = table(tmp_path / "od.csv", "origin,destination,begin,end,trips", cells)
    config = write(tmp_path, road(), "", zones, begin=0, end=900)
    result = fit(config, counts_file(tmp_path, ("a", "", 0, 900, 40)), od=od, iterations=1)
    assert any("25 trips" in own and "od.csv, line 3" in own for own in result.warnings)


def test_a_count_that_the_others_speak_against_does_not_move_them(tmp_path):
    names = "abcde"
    net = "".join(edge(name, name, name + "2", 150) for name in names)
    net += "".join(connection(a, b) for a, b in itertools.pairwise(names))
    zones = '<taz id="from" edges="a"/><taz id="to" edges="e"/>'
    rows = [(name, "", 0, 900, 150 if name == "c" else 100) for name in names]
    result = fit(write(tmp_path, net, "", zones, begin=0, end=900), counts_file(tmp_path, *rows))
    assert result.sites[0].name == "c" and result.sites[0].geh > 5
    assert [site.simulated for site in result.sites[1:]] == approx([400] * 4, rel=0.08)


def test_a_count_past_the_capacity_of_its_signal_is_named_and_left_out(tmp_path):
    counts = counts_file(tmp_path, ("a", "", 0, 900, 520), ("b", "", 0, 900, 100))
    result = fit(write(tmp_path, road(SIGNAL), "", begin=0, end=900), counts)
    assert [own.left_out for own in result.contradictions] == [(f"{counts}, line 2",)]
    assert result.sites[1].simulated == approx(400, rel=0.06) and result.mean_delay_s < 30
    assert result.summary.startswith("The demand fits the counts") and result.geh_share == 0.5


def test_no_traffic_is_made_far_from_all_counts(tmp_path):
    config = write(tmp_path, grid_network(1, 12), "", begin=0, end=900)
    result = fit(config, counts_file(tmp_path, ("A1B1", "B1C1", 0, 900, 100)), iterations=1)
    assert vehicles_on(result, "K0K1", "K1K2") + vehicles_on(result, "M0M1", "M1M2") == 0
    assert vehicles_on(result, "B0B1", "B1B2") > 0
    assert any("over 600 m from all data" in warning for warning in result.warnings)


def test_the_scenarios_trips_still_choose_their_routes_and_so_do_some_new_vehicles(tmp_path):
    counts = counts_file(tmp_path, ("a", "", 0, 900, 60))
    given = fit(write(tmp_path, fork(), steady("f", "a", "z", 200), begin=0, end=900), counts)
    given.save(tmp_path / "given")
    assert (tmp_path / "given" / "fitted.rou.xml").read_text().count("<trip ") >= 58
    empty, speeds = write(tmp_path, fork(), "", begin=0, end=900), [("a", 0, 900, 13)]
    assert not fit(empty, counts).outcome.demands[0].is_trip.any()
    new = fit(empty, counts, speeds=speeds_file(tmp_path, *speeds)).outcome.demands[0]
    assert 0.2 < new.is_trip.mean() < 0.8


def test_uncounted_traffic_does_not_jam_what_was_counted(tmp_path):
    net = edge("main", "A", "F", 800, 3, 30) + edge("on", "F", "G", 300, 3, 30)
    net += edge("ramp", "F", "S", 100) + edge("out", "S", "T", 100)
    net += "".join(connection("main", "on", lane, lane) for lane in range(3))
    net += connection("main", "ramp") + program((6, "G"), (3, "y"), (51, "r"))
    net += connection("ramp", "out", more='tl="J" linkIndex="0" state="O"')
    zones = "".join(f'<taz id="{name}" edges="{name}"/>' for name in ("main", "on", "out"))
    config = write(tmp_path, net, "", zones, begin=0, end=1800)
    result = fit(config, counts_file(tmp_path, ("main", "", 0, 1800, 1500)), iterations=6)
    assert result.geh_share == 1 and result.mean_delay_s < 60
    assert vehicles_on(result, "ramp") < 200


def test_no_traffic_is_made_for_hours_far_from_the_counts(tmp_path):
    config = write(tmp_path, road(), "", begin=0, end=86400)
    result = fit(config, counts_file(tmp_path, ("a", "b", 25200, 26100, 100)), iterations=1)
    depart = result.outcome.demands[0].depart
    assert depart.min() >= 24300 and depart.max() <= 27000
    assert result.sites[0].simulated == approx(400, rel=0.05)
    assert any("1,395 minutes" in warning for warning in result.warnings)


def test_a_busway_gets_buses_and_a_site_that_they_cannot_pass_either_is_named(tmp_path):
    net = road() + edge("busway", "X", "Y", more='allow="bus"')
    net += edge("track", "V", "W", more='allow="tram"')
    rows = ("a", "b", 0, 900, 100), ("track", "", 0, 900, 5), ("busway", "", 0, 900, 12)
    result = fit(write(tmp_path, net, "", begin=0, end=900), counts_file(tmp_path, *rows))
    assert any("can pass 1 of" in own and "line 3" in own for own in result.warnings)
    result.save(tmp_path / "fitted")
    by_class = outputs(tmp_path / "fitted" / "fitted.sumocfg")["class_vehicles"][0]
    assert sorted(by_class)[0] == vehicles_on(result, "busway") == approx(12, abs=2)


def test_a_network_with_no_road_for_cars_is_refused(tmp_path):
    config = write(tmp_path, edge("track", "X", "Y", more='allow="tram"'), "", begin=0, end=900)
    with pytest.raises(sg.InputError, match="no car can drive"):
        fit(config, counts_file(tmp_path, ("track", "", 0, 900, 12)))


@pytest.mark.parametrize("count", [0, 1, 200])
def test_one_road_with_one_count_is_fitted(tmp_path, count):
    config = write(tmp_path, edge("a", "A", "B", 100), "", begin=0, end=900)
    result = fit(config, counts_file(tmp_path, ("a", "", 0, 900, count)), demands=2, iterations=2)
    assert result.vehicles == approx(count, rel=0.04, abs=1.01)
    assert np.isnan(result.held_out_rmsn)


@pytest.mark.parametrize("seed", range(6))
def test_the_counts_of_any_light_demand_are_met(tmp_path, seed):
    rng = np.random.default_rng(seed)
    starts, ends = ["A1B1", "D1C1", "B0B1", "C2C1"], ["B1B2", "C1C0", "C1D1", "B1A1"]
    pairs = [(rng.choice(starts[::2]), "C1D1"), (rng.choice(starts[1::2]), "B1A1")]
    pairs += [(start, rng.choice(ends[:2])) for start in starts]
    routes = "".join(flow(i, *pair, rng.uniform(30, 200), 900) for i, pair in enumerate(pairs))
    truth = write(tmp_path / "true", grid_network(1, 2), routes, begin=0, end=900)
    turns = [("A1B1", "B1C1"), ("B1C1", "C1D1"), ("B1C1", "C1C0"), ("C1B1", "B1A1")]
    turns += [("C1B1", "B1B2"), ("D1C1", "C1B1"), ("B0B1", "B1B2")]
    counts = observe(truth, tmp_path, [t for t in turns if rng.random() < 0.8], [], 900)[0]
    result = fit(write(tmp_path, grid_network(1, 2), "", begin=0, end=900), counts, iterations=2)
    assert max(site.geh for site in result.sites) < 3


def test_other_demands_fit_as_well_and_differ_where_nobody_counted(crossing):
    result = fit(*crossing, demands=5)
    assert [own.geh_share for own in result.demands] == [1] * 5
    counted, uncounted = (
        np.ptp([vehicles_on(result, *turn, number=i) for i in range(5)])
        for turn in (("C1B1", "B1A1"), ("B2B1", "B1B0"))
    )
    assert counted <= 8 < uncounted


def test_a_held_out_count_is_not_seen_by_its_trial(crossing, tmp_path):
    before = fit(*crossing, iterations=1).outcome.held_out
    changed = counts_file(tmp_path, *TURNS[:-1], ("B0B1", "B1B2", 0, 900, 130))
    after = fit(crossing[0], changed, iterations=1).outcome.held_out
    assert np.isfinite(before).all() and after[-1] == before[-1]
    assert (after[:-1] != before[:-1]).any()


def test_a_seed_gives_the_same_demands_at_any_number_of_threads(crossing, tmp_path):
    speeds = speeds_file(tmp_path, ("A1B1", 0, 900, 3.0))
    one, two, other = (
        fit(*crossing, speeds=speeds, iterations=4, demands=2, threads=threads, seed=seed).outcome
        for threads, seed in ((1, 0), (3, 0), (1, 1))
    )
    for a, b in zip(one.demands, two.demands, strict=True):
        assert np.array_equal(a.depart, b.depart) and np.array_equal(a.route, b.route)
    assert not np.array_equal(one.demands[0].depart, other.demands[0].depart)


@pytest.mark.parametrize("stage", ["Fitting through", "Fitting other", "Checking"])
def test_ctrl_c_keeps_the_best_demand_so_far(crossing, stage):
    def press(name, share):
        if name.startswith(stage):
            raise KeyboardInterrupt

    result = fit(*crossing, demands=3, progress=press)
    assert result.interrupted and result.geh_share == 1
    assert len(result.demands) == (3 if stage == "Checking" else 1)


def paced(seconds, engine_seconds, sumo_seconds):
    """Spend a budget as a fit would, on a clock that runs only by these costs."""
    budget, now = Budget(seconds), [0.0]
    engine, sumo = (Simulator(None, None, 0, 2) for _ in range(2))
    pacing, rounds = Pacing(budget, engine, sumo, None), 0

    def run(simulator, each, runs):
        if runs:
            simulator.seconds_each, simulator.runs = each, simulator.runs + runs
            simulator.seconds += simulator.cost(runs)
            now[0] += simulator.cost(runs)
            budget.clock.set(seconds=now[0])

    run(engine, engine_seconds, 1)
    while plan := pacing.round(rounds):
        run(engine, engine_seconds, plan.checks + plan.perturbations)
        run(sumo, sumo_seconds, plan.sumo_runs)
        rounds += 1
    demands = pacing.demands
    for left in range(6 * (demands - 1), 0, -1):
        run(engine, engine_seconds, pacing.runs_for_other(left))
    run(sumo, sumo_seconds, pacing.check_runs(sumo, demands))
    return now[0], rounds, demands


@pytest.mark.parametrize("engine_seconds", [0.002, 0.03, 0.2, 1.0])
@pytest.mark.parametrize("slowness", [10, 35])
def test_a_timed_fit_keeps_to_its_budget_whatever_a_run_costs(engine_seconds, slowness):
    seconds, rounds, demands = paced(100, engine_seconds, slowness * engine_seconds)
    assert seconds < 112 and rounds >= 10 and 2 <= demands <= 5


@needs_sumo
def test_a_failure_of_sumo_leaves_an_unverified_fit(crossing, monkeypatch):
    def fail(*_):
        raise SumoError("SUMO fell over.")

    monkeypatch.setattr(SumoRuns, "run", fail)
    result = fit(*crossing, verify=True)
    assert not result.verified and "SUMO fell over." in result.warnings and result.geh_share == 1


def test_a_demand_that_jams_in_its_check_is_left_out(crossing, monkeypatch):
    checked = fitting._checked

    def jam_the_first(*arguments):
        first, *others = checked(*arguments)
        return [first._replace(counts=first.counts / 3), *others]

    monkeypatch.setattr(fitting, "_checked", jam_the_first)
    result = fit(*crossing, demands=3, iterations=1)
    assert [own.geh_share for own in result.demands] == [1, 1]
    assert "1 of 3 demands failed the check, and are left out." in result.warnings


@needs_sumo
def test_sumo_corrects_the_engine(crossing, monkeypatch):
    run = SumoRuns.run

    def lose_some(*arguments):
        found = run(*arguments)
        return found._replace(left=np.where(found.vehicle % 8 == 0, np.inf, found.left))

    plain = vehicles_on(fit(*crossing, iterations=8), "A1B1", "B1C1")
    monkeypatch.setattr(SumoRuns, "run", lose_some)
    result = fit(*crossing, iterations=8, verify=True)
    assert result.verified and vehicles_on(result, "A1B1", "B1C1") >= plain + 3


@needs_sumo
@pytest.mark.slow
def test_the_command_writes_demands_that_signals_optimize_takes(crossing, tmp_path):
    out, options = tmp_path / "fitted", ["--iterations", 2, "--threads", 1]
    done = command(
        "demand", crossing[0], "--counts", crossing[1], "--out", out, "--demands", 2, *options
    )
    assert done.returncode == 0 and "in SUMO, GEH is under 5 at 5 of 5" in done.stdout, done.stderr
    assert traffic.simulate(out / "fitted.sumocfg").vehicles == traffic.DemandFit.load(out).vehicles
    options = ["--iterations", 30, "--no-verify", "--json"]
    done = command("signals", "optimize", out, "--out", tmp_path / "plan", *options)
    assert len(json.loads(done.stdout)["demands"]) == 2
