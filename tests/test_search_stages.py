"""Each stage of the signal search earns its place: its test fails without it."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from simgrad import traffic
from simgrad._optim.budget import Budget
from simgrad._optim.loop import Loop
from simgrad.traffic._city.measurement import engine_evaluator
from simgrad.traffic._city.scenario import city_of
from simgrad.traffic._city.variants import with_weights
from simgrad.traffic._controllers.kinds import controller_of
from simgrad.traffic._safety import Rules
from simgrad.traffic._search.descent import Descent, Work
from simgrad.traffic._search.engine import SearchEngine
from simgrad.traffic._search.layout import Layout
from simgrad.traffic._search.mixing import Mix
from simgrad.traffic._search.penalty import Penalty
from simgrad.traffic._search.pool import Pool
from simgrad.traffic._search.refinement import Refinement
from simgrad.traffic._search.space import FixedCycles, TimingSpace
from simgrad.traffic._search.strategy import Strategy
from simgrad.traffic._search.surrogate import Routes, Surrogate
from simgrad.traffic._validate.audit import Audit
from support.scenarios import (
    busy_and_quiet,
    connection,
    edge,
    flow,
    grid_network,
    lopsided,
    program,
    road,
    write,
)

LIFTED = traffic.Limits(max_worsening=None, max_red=None, robust=False)


def searched(scenario, iterations, limits=LIFTED, control="keep", progress=lambda *_: None):
    rules = Rules(scenario, limits, control)
    loop = Loop(Budget(count=iterations), progress)
    strategy = Strategy(scenario, rules, loop, 0, 2)
    with loop.running():
        strategy.run()
    return strategy


def scores(strategy, stage):
    return [trial.delay for trial in strategy.history if trial.stage == stage]


def delay(scenario, plan):
    return engine_evaluator(scenario, 2)([scenario.renamed(plan)], range(8))[0].delays.mean()


def test_the_descents_alone_halve_the_delay(tmp_path):
    strategy = searched(city_of(lopsided(tmp_path)), 400)
    assert min(scores(strategy, "descent")) < 0.5 * scores(strategy, "today")[0]


def test_the_scan_finds_that_one_busy_road_wants_a_long_cycle(tmp_path):
    history = searched(busy_and_quiet(tmp_path), 1300).history
    scan = {own.cycle: own.delay for own in history if own.stage == "scan"}
    assert min(scan, key=scan.get) > 105 and scan[120] < 0.9 * scan[min(scan)]


def working(scenario, steps=64, limit=None):
    space, x = TimingSpace(scenario, Rules(scenario, LIFTED)), scenario.timing({})
    routes, today = Routes(scenario.blueprint, x), scenario.simulation().run(x, range(4))
    layout = Layout(scenario, routes.chosen.volumes, space.signals)
    surrogate = Surrogate.of(*layout.approaches(), today["vehicles"].mean(), scenario.busy_seconds)
    penalty, rng = Penalty(scenario, layout, today, limit), np.random.default_rng(0)
    return Work(space, penalty, surrogate, rng, steps, routes, lambda: False), layout


def descended(scenario, **options):
    work, _ = working(scenario, **options)
    return work.space.plan(Descent(work.space.today, storage=2.0).run(work))


def test_a_descent_gives_the_green_to_the_class_that_has_the_weight(tmp_path):
    buses = '<vType id="bus" vClass="bus"/>' + flow("bus", "B0B1", "B1B2", 40, 1800, 'type="bus"')
    config = write(tmp_path, grid_network(), buses + flow("main", "A1B1", "B1C1", 300), end=1800)
    weighted = with_weights(city_of(config), {"bus": 100})
    assert delay(weighted, descended(weighted)) < 0.7 * delay(weighted, descended(city_of(config)))


def test_a_descent_steers_clear_of_a_limit(tmp_path):
    routes = flow("main", "A1B1", "B1C1", 750) + flow("side", "B0B1", "B1B2", 60)
    scenario = city_of(write(tmp_path, grid_network(), routes, end=1800))
    audit = Audit(scenario, Rules(scenario, LIFTED), range(8), 2)
    free, steered = (
        max(own.worsening for own in audit.approaches(descended(scenario, steps=128, limit=limit)))
        for limit in (None, 5)
    )
    assert steered < 0.7 * free


def test_the_fit_finds_the_one_approach_whose_headways_are_longer(tmp_path):
    work, _ = working(city_of(lopsided(tmp_path)))
    fitted, x = work.surrogate, work.routes.x[None]
    slow = np.argsort(fitted.traffic)[-3]
    truth = replace(fitted, corrections=np.log(1.5) * (np.arange(len(fitted.traffic)) == slow))
    delays = truth.whole(work.routes).run(x, [0])["edge_delay_s"]
    delays += fitted.approaches.T @ (1.5 * fitted.traffic)  # The model leaves this out.
    for _ in range(15):
        fitted = fitted.fitted(work.routes, x, 0, delays, threads=1)
    assert 1.1 < np.exp(fitted.corrections[slow]) < 1.5  # The fit shrinks towards 1.
    assert np.abs(np.delete(fitted.corrections, slow)).max() < 0.05


def test_a_mix_takes_from_each_plan_the_signal_that_it_timed_well(tmp_path):
    routes = flow("north", "B0B1", "B1B2", 600, 900) + flow("south", "C2C1", "C1C0", 600, 900)
    scenario = city_of(write(tmp_path, grid_network(1, 2), routes, end=900))
    work, layout = working(scenario, steps=20)
    space, today = work.space, work.space.today
    good = Descent(today, storage=2.0).run(replace(work, max_steps=128))
    halves = [
        replace(today, durations=np.where(has[:, None], good.durations, today.durations))
        for has in np.eye(2, dtype=bool)
    ]
    delays = scenario.simulation().run([space.vector(own) for own in halves], [0, 0])
    own = layout.own()
    mix = Mix(halves, delays["edge_delay_s"] @ own.T, [0], layout.ties(), own, own, 2.0, False)
    mixed, best, *parts = (delay(scenario, space.plan(t)) for t in (mix.run(work), good, *halves))
    assert mixed < 1.15 * best < 0.5 * min(parts)


def test_a_plan_that_was_lucky_on_two_seeds_does_not_take_the_lead(tmp_path):
    work, _ = working(city := city_of(lopsided(tmp_path)))
    space, today = work.space, work.space.today
    lucky, steady = (replace(today, offsets=today.offsets + shift) for shift in (1, 2))
    by_seed = {0: [50] * 4, 1: [30, 30, 30, 90], 2: [40] * 4}

    def scores(rows, seeds):
        found = [by_seed[row[0]][pool.seeds.index(s)] for row, s in zip(rows, seeds, strict=True)]
        return {"mean_delay_s": np.array(found), "seconds": 0.0}

    engine = SimpleNamespace(scores=scores, loop=Loop(Budget(count=1)), city=city)
    pool = Pool(engine, space, SimpleNamespace(of_runs=lambda _: 0.0), np.random.default_rng(0))
    pool.admit([today, lucky, steady])
    pool.race(width=2, deadline=1.0)
    assert pool.leader.timing is steady and len(pool.leader.delays) == 4


def refined(scenario, steps, **limits):
    space = TimingSpace(scenario, Rules(scenario, replace(LIFTED, **limits)))
    x, engine = scenario.timing({}), scenario.simulation(threads=2)
    layout = Layout(scenario, Routes(scenario.blueprint, x, 0).chosen.volumes, space.signals)
    today = engine.run(x, range(4))
    penalty = Penalty(scenario, layout, today, limits.get("max_worsening"))
    influence = layout.influence(today["edge_delay_s"][0] * 0.2)
    own, rng = FixedCycles(space, space.today), np.random.default_rng(0)
    runs = SearchEngine(scenario, Loop(Budget(count=steps)), 2, [])
    found = Refinement(runs, own, own.start, penalty, influence, rng, 1).run("Refining", 1.0)
    return space.plan(space.rounded(own.timing(found)))


def test_the_refinement_moves_green_to_the_busy_road(tmp_path):
    scenario = city_of(lopsided(tmp_path))
    plan = refined(scenario, 100)
    assert all(own.phases[0].duration > own.phases[4].duration + 8 for own in plan.values())
    assert delay(scenario, plan) < 0.7 * delay(scenario, {})


def test_the_refinement_moves_an_offset_to_the_green_wave(tmp_path):
    pinned = ((30, "G", 'minDur="30" maxDur="30"'), (30, "r"))
    net = road(program(*pinned, offset=15), first=417) + edge("z", "Z", "A")
    net += program(*pinned, signal="K") + connection(
        "z", "a", more='tl="K" linkIndex="0" state="O"'
    )
    scenario = city_of(write(tmp_path, net, flow("f", "z", "b", 500), end=1800))
    assert refined(scenario, 100, frozen=["K"])["J"].offset == pytest.approx(417 / 13.89, abs=5)


def test_the_refinement_steers_clear_of_a_limit_before_any_repair(tmp_path):
    routes = flow("main", "A1B1", "B1C1", 750) + flow("side", "B0B1", "B1B2", 60)
    scenario = city_of(write(tmp_path, grid_network(), routes, end=1800))
    audit = Audit(scenario, Rules(scenario, LIFTED), range(8), 2)
    free, steered = (
        max(own.worsening for own in audit.approaches(refined(scenario, 250, max_worsening=limit)))
        for limit in (None, 5)
    )
    assert steered < 0.6 * free


def actuated_crossing(folder, per_hour, gap):
    ranged = 'minDur="5" maxDur="50"'
    phases = [(30, "GGgrrrGGgrrr", ranged), (3, "yyyrrryyyrrr"), (30, "rrrGGgrrrGGg", ranged), (3, "rrryyyrrryyy")]  # fmt: skip
    logic = program(*phases, signal="B1", name="a", kind="actuated")
    logic = logic.replace("<phase", f'<param key="max-gap" value="{gap}"/><phase', 1)
    routes = flow("e", "A1B1", "B1C1", per_hour[0]) + flow("n", "B0B1", "B1B2", per_hour[1])
    return city_of(write(folder, grid_network(), routes, logic, end=1800))


def test_the_sweep_shortens_a_gap_that_wastes_green(tmp_path):
    scenario = actuated_crossing(tmp_path, (500, 500), gap=6)
    assert delay(scenario, searched(scenario, 1).plans[0]) < 0.85 * delay(scenario, {})


def test_the_tuning_gives_each_green_its_own_range_which_the_sweep_cannot(tmp_path):
    scenario = actuated_crossing(tmp_path, (600, 30), gap=3)
    swept, tuned = (searched(scenario, iterations).plans[0] for iterations in (1, 200))
    main, _, side, _ = controller_of(tuned["B1"]).ranges
    assert main[0] > 3 * side[0] and delay(scenario, tuned) < 0.9 * delay(scenario, swept)


@pytest.mark.parametrize("stops_at", ["Trying gaps", "Following", "never"])
def test_plain_actuation_is_always_a_candidate_of_the_best_control(stops_at, tmp_path):
    def progress(stage, _):
        if stage.startswith(stops_at):
            raise KeyboardInterrupt

    plain = actuated_crossing(tmp_path, (300, 300), gap=3)
    fixed = plain.with_programs({"B1": replace(plain.plan["B1"], kind="static", program_id="f")})
    plans = searched(fixed, 60, control="best", progress=progress).plans
    ranges = [
        controller_of(plan["B1"]).ranges
        for plan in plans
        if plan and controller_of(plan["B1"]).uses_detectors
    ]
    assert [(5, 50), (3, 3), (5, 50), (3, 3)] in ranges
