"""One plan for several demands. Each demand's own scenario, run alone, is the judge."""

import gzip
import json
import shutil

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import simgrad as sg
from simgrad import _core, traffic
from simgrad._backends.native.simulation import NativeSimulation
from simgrad._cli import main
from simgrad.traffic._city.fitted_set import fitted_name, fitted_set
from simgrad.traffic._city.measurement import engine_evaluator
from simgrad.traffic._city.rota import Rota
from simgrad.traffic._city.scenario import city_of
from simgrad.traffic._city.several import city_of_all, demand_names
from simgrad.traffic._controllers.program import retimed
from simgrad.traffic._safety import Rules
from simgrad.traffic._search.engine import SearchEngine
from simgrad.traffic._validate.audit import Audit
from simgrad.traffic._validate.gains import Gains
from simgrad.traffic._validate.sumo_evaluator import SumoEvaluator
from support.crossings import crossed_road, people
from support.scenarios import (
    crossing_day,
    flow,
    fork,
    grid_network,
    needs_sumo,
    program,
    retime,
    write,
)
from support.utdf import Utdf

LIFTED = traffic.Limits(max_worsening=None, max_red=None, robust=False)


@pytest.fixture(scope="module")
def days(tmp_path_factory):
    """One day loads the street to the east, and the other the street to the north."""
    folder = tmp_path_factory.mktemp("days")
    return [crossing_day(folder / "mon", 700, 60), crossing_day(folder / "tue", 60, 600)]


def alone(scenario, plan, seeds=range(100, 108)):
    return engine_evaluator(city_of(scenario), 1)([plan], seeds)[0].delays.mean()


def test_a_seed_runs_exactly_the_scenario_that_it_picks(tmp_path):
    net = crossed_road(program((30, "Gr"), (3, "yr"), (15, "rG"), (5, "rr")))
    bus = '<vType id="own" vClass="bus"/>' + flow("f", "a", "b", 200, 300, 'type="own"')
    car = '<vType id="own" tau="2"/>' + flow("f", "a", "b", 900, 200, 'type="own"')
    demands = bus, car + people(300, until=300), flow("f", "a", "b", 500) + people(90, "s", "n")
    configs = [write(tmp_path / str(i), net, own, end=400) for i, own in enumerate(demands)]
    city = city_of_all(configs)
    seeds = city.rota.dealt(range(0, 600, 100))
    together = city.simulation().run(city.timing({}), seeds)
    assert city.classes == ["passenger", "bus"] and len(city.crossings) == 1
    for row, seed in enumerate(seeds):
        own = traffic.simulate(configs[row % 3], seed=seed)
        for name in ("mean_delay_s", "vehicles", "pedestrians", "pedestrian_delay_s"):
            assert together[name][row] == getattr(own, name)


def test_the_queue_model_has_each_demands_own_detours_and_volumes(tmp_path):
    net = fork(program((5, "G"), (3, "y"), (60, "r")))
    configs = [
        write(tmp_path / str(rate), net, flow("f", "a", "z", rate, 600), end=700)
        for rate in (100, 900)
    ]
    city, settings = city_of_all(configs), {"window": 2, "jitter": 1, "storage": 2}

    def modelled(own, seed):
        routes = _core.ChosenRoutes(own.core, own.timing({}), seed)
        model = NativeSimulation(
            lambda: _core.QueueModel(routes, drift_free=False, **settings), own.parameters()
        )
        return model.run(own.timing({}), [seed])["mean_delay_s"][0]

    for config, seed in zip(configs, city.rota.dealt([0, 0]), strict=True):
        assert modelled(city, seed) == modelled(city_of(config), seed) > 0
    entering = [way.origin.id == "a_0" for way in city.connections]
    assert 3600 * city.volumes({})[entering].sum() == approx(500, rel=0.2)


@pytest.mark.parametrize("demands", [1, 2, 3, 5, 11])
def test_rounds_of_seeds_hold_each_demand_once(demands):
    rota, rng = Rota(demands), np.random.default_rng(demands)
    for runs in range(1, 20):
        assert rota.about(runs) % demands == 0 == rota.at_least(runs) % demands
        assert runs <= rota.at_least(runs) < runs + demands
        assert abs(rota.about(runs) - runs) <= demands / 2 or rota.about(runs) == demands
    picked = list(map(rota.demand_of, rota.drawn(rng, 2 * demands)))
    assert picked == 2 * list(range(demands))
    endless = rota.endless(rng)
    for _ in range(3):
        assert {rota.demand_of(next(endless)) for _ in range(demands)} == set(range(demands))


def test_the_plan_for_both_days_beats_the_plan_for_either(days):
    def delays(scenarios):
        plan = retime(scenarios, iterations=120, limits=LIFTED, threads=1).outcome.verdict.plan
        return np.array([alone(day, plan) for day in days])

    both, monday, tuesday = delays(days), delays(days[0]), delays(days[1])
    assert both.mean() < 0.7 * min(monday.mean(), tuesday.mean())
    assert both.sum() < alone(days[0], {}) + alone(days[1], {})
    assert monday[0] < both[0] and tuesday[1] < both[1]


@pytest.mark.parametrize("control", ["fixed", "best"])
def test_every_score_of_the_search_has_each_demand_equally_often(tmp_path, control, monkeypatch):
    configs = [crossing_day(tmp_path / str(n), n, 300, 200) for n in (100, 300, 500)]
    scores, picks = SearchEngine.scores, []

    def noting(engine, x, seeds):
        picks.append(np.bincount(list(map(Rota(3).demand_of, seeds)), minlength=3))
        return scores(engine, x, seeds)

    monkeypatch.setattr(SearchEngine, "scores", noting)
    result = retime(configs, iterations=40, control=control, threads=1)
    assert len(picks) > 4 and not np.ptp(picks, axis=1).any()
    fresh = list(map(Rota(3).demand_of, result.outcome.verdict.after.seeds))
    assert fresh in ([0, 1, 2] * 3, [0, 1, 2] * 8)


@needs_sumo
@pytest.mark.slow
def test_dual_ring_signals_are_retimed_for_both_volumes_of_a_synchro_file(tmp_path):
    files = []
    for name, east, north in (("mon", 1100, 100), ("tue", 200, 600)):
        file = Utdf(signals=2, spacing=1400)
        for node in (1, 2):
            file.set("Lanes", node, "Volume", EBT=east, NBT=north)
        (tmp_path / name).mkdir()
        files.append(file.write(tmp_path / name))
    result = retime(files, iterations=6, threads=1)
    plan = result.outcome.verdict.plan
    assert sum(alone(own, plan, [1, 2]) - alone(own, {}, [1, 2]) for own in files) < 0
    result.save(tmp_path / "out")
    inputs = [own["name"] for own in result.to_dict()["provenance"]["inputs"]]
    assert inputs == [files[0].name, f"../tue/{files[1].name}"]
    assert len(list((tmp_path / "out/scenario").rglob("*.sumocfg"))) == 2


def test_the_limit_on_worsening_holds_for_a_demand_that_the_mean_hides(tmp_path):
    configs = [crossing_day(tmp_path / f"quiet{n}", 600, 200 + n) for n in range(3)]
    configs.append(crossing_day(tmp_path / "fair", 600, 520))
    city = city_of_all(configs)
    today = city.plan["B1"]
    durations = np.array([phase.duration for phase in today.phases])
    east = next(way.link for way in city.connections if way.origin.id == "A1B1_0")
    for i in np.flatnonzero(durations > 20):
        durations[i] += 14 if today.phases[i].state[east] in "Gg" else -14
    plan = city.renamed({"B1": retimed(today, today.offset, durations)})

    def audit(scenario, limit):
        limits = traffic.Limits(max_worsening=limit, robust=False)
        return Audit(scenario, Rules(scenario, limits), range(0, 3200, 100), 1)

    mean = max(own.worsening for own in audit(city, None).movements(plan))
    fair = max(own.worsening for own in audit(city_of(configs[-1]), None).movements(plan))
    limit = 1.1 * mean
    assert 1.2 * limit < fair
    kept = audit(city, limit).passed(plan)
    assert kept != plan and max(audit(city, limit).largest_worsenings(kept)) <= limit


def test_the_interval_covers_the_mean_of_all_demands_however_many_seeds_each_has():
    rng, trials = np.random.default_rng(0), 1000
    spread = fixed = 0
    for _ in range(trials):
        means = rng.normal(10, 3, 3)
        gains = Gains(means + rng.normal(0, [0.2, 0.5, 2.0], (4, 3)))
        spread += gains.overall.low < 10 < gains.overall.high
        fixed += gains.on_these_demands.low < means.mean() < gains.on_these_demands.high
    assert 0.93 < spread / trials < 0.97 and 0.93 < fixed / trials < 0.985


def test_the_result_gives_each_gain_and_names_the_demand_that_loses(tmp_path):
    configs = [crossing_day(tmp_path / "<b>", 1000, 40), crossing_day(tmp_path / "sun", 5, 40)]
    limits = traffic.Limits(max_worsening=None, cycles="keep")
    result = retime(configs, iterations=60, limits=limits, threads=1)
    found, verdict = result.to_dict(), result.outcome.verdict
    busy, quiet = found["demands"]
    assert (busy["name"], quiet["name"]) == ("<b>/t.sumocfg", "sun/t.sumocfg")
    assert result.improved and busy["gain_percent"] > 0 > quiet["gain_percent"]
    for i, row in enumerate(found["demands"]):
        seeds = verdict.after.seeds[i::2]
        assert row["delay_before_s"] == approx(alone(configs[i], {}, seeds))
        assert row["delay_after_s"] == approx(alone(configs[i], verdict.plan, seeds))
    gains = [own["delay_before_s"] - own["delay_after_s"] for own in (busy, quiet)]
    expected = stats.ttest_1samp(gains, 0).confidence_interval()
    assert (found["gain_s"]["low"], found["gain_s"]["high"]) == approx(tuple(expected))
    assert "worse than today's under the demand sun/t.sumocfg." in result.summary
    result.save(tmp_path / "out")
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert "Delay by demand" in page and "&lt;b&gt;/t.sumocfg" in page and "<b>/t" not in page
    assert traffic.Retiming.load(tmp_path / "out").to_dict()["demands"] == found["demands"]


@needs_sumo
def test_sumo_measures_each_demand_on_its_own_files(tmp_path):
    configs = [crossing_day(tmp_path / str(n), n, 100, 200) for n in (300, 900)]
    verdict = traffic.optimize(configs, iterations=30, verify=True, threads=1).outcome.by_sumo
    for i, config in enumerate(configs):
        (own,) = SumoEvaluator(city_of(config), 1)([verdict.plan], [verdict.after.seeds[i]])
        assert own.delays[0] == verdict.after.delays[i]


def test_a_period_is_retimed_even_if_only_one_demand_has_traffic_in_it(tmp_path):
    configs = [crossing_day(tmp_path / str(n), 900, 60, n, end=600) for n in (280, 600)]
    result = retime(configs, iterations=60, periods=["0:00", "0:05"], limits=LIFTED, threads=1)
    first, second = (own.verdict for own in result.outcome.periods)
    assert first.plan and second.plan and result.improved
    assert first.before.vehicles.all() and not second.before.vehicles[::2].any()


def test_a_checkpoint_resumes_only_with_the_same_demands_in_the_same_order(days, tmp_path):
    def ctrl_c(state):
        if state.number == 6:
            raise KeyboardInterrupt

    how = {"iterations": 60, "threads": 1, "limits": LIFTED}
    saved = how | {"checkpoint": tmp_path / "state.npz"}
    assert retime(days, callback=ctrl_c, **saved).interrupted
    for others in (days[::-1], days[0]):
        with pytest.raises(sg.InputError, match="scenario"):
            retime(others, **saved)
    assert retime(days, **saved).plan == retime(days, **how | {"threads": 2}).plan


@pytest.mark.parametrize(
    ("options", "edit", "said"),
    [
        ({"end": 500}, ("", ""), "their end: 600 s and 500 s"),
        ({"begin": 5}, ("", ""), "their begin: 0 s and 5 s"),
        ({"step_length": 0.5}, ("", ""), "their step-length: 1 s and 0.5 s"),
        ({}, ('speed="13.89"', 'speed="9"'), "their network: the speed of the lane"),
        ({}, ("</net>", '<edge id="x" from="a" to="b"><lane id="x_0" index="0" speed="9" '
              'length="9" shape="0,0 9,0"/></edge></net>'), 'only the second has the edge "x"'),
        ({}, ('offset="0"', 'offset="7"'), 'the offset of the program "0" of signal "B1"'),
    ],
)  # fmt: skip
def test_scenarios_that_differ_in_more_than_traffic_are_refused(
    days, tmp_path, options, edit, said
):
    net, routes = grid_network().replace(*edit, 1), flow("f", "A1B1", "B1C1", 300)
    other = write(tmp_path, net, routes, **{"end": 600} | options)
    with pytest.raises(sg.InputError, match=said):
        retime([days[0], other])


def test_a_network_is_the_same_however_its_file_is_stored(days, tmp_path):
    (tmp_path / "z.net.xml.gz").write_bytes(gzip.compress(f"{grid_network()}<!-- -->".encode()))
    other = write(tmp_path, "", flow("f", "A1B1", "B1C1", 300), end=600, net_file="z.net.xml.gz")
    assert city_of_all((str(days[0]), traffic.load(other))).rota.demands == 2


def test_no_scenario_and_a_repeated_one_are_refused(days):
    with pytest.raises(sg.InputError, match="empty"):
        retime([])
    with pytest.raises(sg.InputError, match="given twice"):
        retime([*days, days[0].parent / "../mon/t.sumocfg"])


@pytest.fixture
def fitted(tmp_path):
    folder = tmp_path / "fit"
    for place in (0, 1, 9):
        config, name = crossing_day(folder, 500 + 20 * place, 100, 200), fitted_name(place)
        shutil.move(folder / "t.rou.xml", folder / f"{name}.rou.xml")
        text = config.read_text().replace("t.rou.xml", f"{name}.rou.xml")
        (folder / f"{name}.sumocfg").write_text(text)
    return folder


def test_a_folder_gives_its_fitted_set_and_a_file_only_itself(fitted, tmp_path, capsys):
    def run(scenario):
        options = f"--iterations 10 --threads 1 --no-verify --json --out {tmp_path / 'out'}"
        assert main(["signals", "optimize", str(scenario), *options.split()]) == 0
        out, said = capsys.readouterr()
        return json.loads(out), said

    assert demand_names(city_of_all(fitted)) == ["fitted", "fitted-2", "fitted-10"]
    found, said = run(fitted)
    assert len(found["demands"]) == 3 and len(found["provenance"]["inputs"]) == 7
    assert "fitted demands" not in said
    found, said = run(fitted_set(fitted)[1])
    assert "demands" not in found and f"pass its folder: {fitted}\n" in said


def test_no_input_of_a_later_demand_is_written_over(days, tmp_path, capsys):
    other = crossing_day(tmp_path, 300, 300, additional_files="plan.add.xml")
    (tmp_path / "plan.add.xml").write_text("<additional/>")
    assert main(["signals", "optimize", str(days[0]), str(other), "--out", str(tmp_path)]) == 1
    assert "this job reads that file" in capsys.readouterr().err
