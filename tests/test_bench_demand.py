"""`simgrad bench demand`: its problems, its scores and its rivals."""

import csv
import itertools
import json
import math
from collections import Counter

import numpy as np
import pytest
from pytest import approx

from simgrad._bench import demand_spsa
from simgrad._bench.demand_flows import OdFlows, route_pool
from simgrad._bench.demand_problem import Scorer, Truth
from simgrad._bench.demand_spsa import OdSpsa
from simgrad._bench.sumo_tools import sampled_demand
from simgrad._cli import main
from simgrad.traffic._city.scenario import city_of
from simgrad.traffic._counts.observations import Count, Observations, Site, Speed, Trips, Zone
from simgrad.traffic._demand.demand import Measured
from simgrad.traffic._demand.loading import open_scenario
from simgrad.traffic._demand.passages import Passages
from support.scenarios import crossing_day, grid_network, needs_sumo, write

ARMS = ("A1", "B0", "C1", "B2")


@pytest.fixture(scope="module")
def crossing(tmp_path_factory):
    """An empty crossing with a zone on each arm, and its edges' numbers."""
    config = write(tmp_path_factory.mktemp("crossing"), grid_network(), "", begin=0, end=3600)
    opened = open_scenario(config)
    number = {edge.id: edge.number for edge in opened.network.edges}
    zones = {arm: Zone({number[f"{arm}B1"]: 1.0}, {number[f"B1{arm}"]: 1.0}) for arm in ARMS}
    return opened.setting(0, 3600), number, zones


def counted(path, vehicles, begin=0, end=3600):
    return Count(Site((path,), str(path)), begin, end, vehicles, "")


def turn_counts(number):
    turns = [(number[f"{a}B1"], number[f"B1{b}"]) for a, b in itertools.permutations(ARMS, 2)]
    return [counted(turn, 20 + 40 * i) for i, turn in enumerate(turns)]


def by_route(demand):
    return Counter(demand.routes[route] for route in demand.route)


def bench(capsys, *arguments):
    status = main(["bench", "demand", *map(str, arguments), "--threads", "1", "--json"])
    out, err = capsys.readouterr()
    assert status == 0, err
    return json.loads(out), err


@needs_sumo
@pytest.mark.parametrize("end", [{"end": 1800}, {}])
def test_a_problem_has_the_true_turns_and_nothing_else_of_the_truth(tmp_path, end):
    def cars(name, start, goal, begin, count):
        times = f'begin="{begin}" end="{begin + 600}" number="{count}"'
        return f'<flow id="{name}" from="{start}" to="{goal}" {times}/>'

    routes = '<vType id="secret" tau="2"/>' + cars("a", "A1B1", "B1C1", 0, 30)
    routes += cars("b", "B0B1", "B1C1", 0, 9) + cars("c", "A1B1", "B1C1", 900, 12)
    config = write(tmp_path, grid_network(), routes, cars("d", "B2B1", "B1B0", 900, 5), **end)
    inputs, held_out = Truth(city_of(config)).observed(tmp_path / "given", 1, 0)

    def rows(path):
        return list(csv.reader(path.read_text().splitlines()))[1:]

    given = {(f"{a} to {b}", float(t)): float(n) for a, b, t, _, n in rows(inputs.counts[0])}
    hidden = {(own.site.name, own.begin): own.vehicles for own in held_out}
    assert (len(given), len(hidden)) == (3 * 3 * 2, 3 * 2)
    assert not {name[:4] for name, _ in given} & {name[:4] for name, _ in hidden}
    assert {key: count for key, count in (given | hidden).items() if count} == {
        ("A1B1 to B1C1", 0): 30,
        ("B0B1 to B1C1", 0): 9,
        ("A1B1 to B1C1", 900): 12,
        ("B2B1 to B1B0", 900): 5,
    }
    speeds = {(edge, float(t)): float(speed) for edge, t, _, speed in rows(inputs.speeds[0])}
    assert set(speeds) == set(itertools.product(["A1B1", "B1C1"], [0, 900]))
    assert speeds["A1B1", 0] < 10 < speeds["B1C1", 0] < 15
    empty = open_scenario(inputs.scenario).setting(0, 1800)
    assert (len(empty.prior.route), empty.city.contents.flows) == (0, [])
    assert "secret" not in empty.city.contents.classes


def test_scores_are_those_worked_out_by_hand(crossing):
    network = crossing[0].city.contents.network
    counts = [counted((0,), 10, 0, 900), counted((1,), 50, 0, 900)]
    given = Observations(counts, [Speed((0,), 0, 900, 8.0, ""), Speed((3,), 0, 900, 5.0, "")])
    edge = np.repeat([0, 1, 2], [13, 10, 6])
    metres, seconds = np.zeros((2, 1, len(network.edges)))
    metres[0, 0], seconds[0, 0] = 100, 10
    run = Passages(np.arange(29), edge, np.full(29, 5.0), metres, seconds, 7.0, 29, 0, 0)
    # Hourly, 52 against 40 has a GEH of 1.8, and 40 against 200 one of 14.6.
    assert Scorer(network, given, [counted((2,), 4, 0, 900)])(run) == approx(
        {
            "geh_share": 0.5,
            "rmsn": math.sqrt((3**2 + 40**2) / 2) / 30,
            "held_out_rmsn": 0.5,
            "speed_rmsn": 0.25,
            "mean_delay_s": 7.0,
            "vehicles": 29,
        }
    )


def test_the_rivals_start_from_the_matrix_scaled_to_the_counts(crossing):
    setting, number, zones = crossing
    matrix = [Trips("A1", "C1", 0, 3600, 299, ""), Trips("A1", "B0", 0, 3600, 99, "")]
    given = Observations([counted((number["A1B1"],), 800)], zones=zones, matrix=matrix)
    flows = OdFlows(setting, given, route_pool(setting, given, 0), 0)
    demand = flows.demand(flows.start)
    west = number["A1B1"]
    expected = {(west, number["B1C1"]): 600, (west, number["B1B0"]): 200}
    assert by_route(demand) == approx(expected, rel=0.02)
    assert np.histogram(demand.depart, 4, (0, 3600))[0] == approx(200, rel=0.05)


def spsa_on_free_roads(crossing, steps, *, is_weighted, spoil_after=math.inf):
    """Return the search and the rmsn of its demand, where each vehicle is counted at once."""
    setting, number, zones = crossing
    given = Observations(turn_counts(number), zones=zones)
    truth, seen = np.array([own.vehicles for own in given.counts]), []

    def counts_of(demand):
        vehicles = by_route(demand)
        return np.array([vehicles[own.site.paths[0]] for own in given.counts], float)

    def simulate(demands, seeds):
        seen.append(seeds)
        factor = 5 if len(seen) > spoil_after else 1
        return [Measured(factor * counts_of(own), np.empty(0), 0, 0, 0, 0) for own in demands]

    flows = OdFlows(setting, given, route_pool(setting, given, 0), 0)
    spsa = OdSpsa(flows, given, simulate, pairs=1, seed=0, is_weighted=is_weighted)
    taken = itertools.count(1)
    demand = spsa.search(lambda: next(taken) / steps)
    assert all(len(set(seeds)) == 1 for seeds in seen)
    return spsa, math.sqrt(np.mean((counts_of(demand) - truth) ** 2)) / truth.mean()


@pytest.mark.parametrize("by_site", [False, True])
@pytest.mark.parametrize(("is_weighted", "steps"), [(False, 150), (True, 30)])
def test_spsa_finds_flows_that_are_counted_directly(
    crossing, monkeypatch, is_weighted, steps, by_site
):
    if by_site:
        monkeypatch.setattr(demand_spsa, "_MAX_PARAMETERS", 11)
    spsa, error = spsa_on_free_roads(crossing, steps, is_weighted=is_weighted)
    assert spsa.parameters == 12 + by_site
    assert spsa.history[0][1] > 0.5
    assert error < 0.15


def test_spsa_keeps_its_best_run(crossing):
    spsa, error = spsa_on_free_roads(crossing, 20, is_weighted=True, spoil_after=8)
    errors = [own for _, own in spsa.history]
    assert error == approx(min(errors))
    assert error < errors[-1]


@needs_sumo
@pytest.mark.parametrize("flags", [(), ("--optimize", "full")])
def test_route_sampler_gets_turns_and_roads_with_their_times(crossing, flags):
    setting, number, _ = crossing
    east, north = (number["A1B1"], number["B1C1"]), (number["B0B1"], number["B1B2"])
    counts = [counted(east, 7, 0, 900), counted(east, 3, 900, 1800)]
    counts += [counted(north[:1], 0, 0, 900), counted(north[:1], 5, 900, 1800)]
    demand = sampled_demand(setting.city.contents.network, [east, north], counts, 1, *flags)
    found = Counter(zip(demand.routes, demand.depart // 900, strict=True))
    assert found == {(east, 0): 7, (east, 1): 3, (north, 1): 5}


@needs_sumo
@pytest.mark.slow
def test_methods_and_plans_are_scored_against_a_truth(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("simgrad._bench.demand.SCORING_SEEDS", (1, 2))
    rivals = ["scaled", "route_sampler", "spsa"]
    config = crossing_day(tmp_path, 800, 100, until=300)
    result, text = bench(capsys, config, "--seconds", 0.1, "--retime", "--rivals", ",".join(rivals))
    methods, plans, ratios = (result[key] for key in ("methods", "plans", "ratios"))
    assert list(methods) == ["truth", "simgrad", *rivals]
    assert 0 < methods["truth"]["rmsn"] < methods["scaled"]["rmsn"]
    assert methods["simgrad"]["rmsn"] < methods["scaled"]["rmsn"] / 2
    assert methods["spsa"]["seconds"] >= methods["simgrad"]["seconds"]
    delays = [methods[name]["mean_delay_s"] for name in ("simgrad", "truth")]
    assert ratios["delay_vs_truth"] == approx(delays[0] / delays[1])
    today, best, ours = (plans[name]["mean_delay_s"] for name in ("today", "truth", "fitted"))
    assert ratios["gain_kept_fitted"] == approx((today - ours) / (today - best))
    assert f"{ratios['gain_kept_all_fitted']:.2f}" in text


@needs_sumo
@pytest.mark.slow
def test_on_real_counts_spsa_gets_ten_times_our_time(tmp_path, capsys, monkeypatch):
    budgets = []
    monkeypatch.setattr(
        "simgrad._bench.demand.DemandBench._spsa",
        lambda self, problem, name, seconds, ours: budgets.append(seconds) or {"error": "skipped"},
    )
    config = write(tmp_path, grid_network(), "", mesosim="true")
    (tmp_path / "counts.csv").write_text("edge,begin,end,count\nA1B1,0,300,30\nB1B2,0,300,10\n")
    flags = ["--counts", tmp_path / "counts.csv", "--begin", 0, "--end", 300, "--seconds", 0.1]
    result, text = bench(capsys, config, *flags, "--rivals", "spsa,scaled")
    assert list(result["methods"]) == ["simgrad", "scaled", "spsa"]
    assert budgets == [10 * result["methods"]["simgrad"]["seconds"]]
    assert result["methods"]["simgrad"]["geh_share"] == 1
    assert result["ratios"] == {"rmsn_vs_spsa": None}
    assert "spsa failed: skipped" in text


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--counts c.csv", "Name a SCENARIO"),
        ("t.sumocfg --counts c.csv --retime", "--retime needs a true demand"),
        ("--begin 0", "--begin goes with real counts"),
        ("--rivals spsa,cma", "cma"),
        ("--seconds 0", "seconds"),
    ],
)
def test_bad_options_are_refused_at_once(flags, message, capsys):
    assert main(["bench", "demand", *flags.split()]) != 0
    assert message in capsys.readouterr().err
