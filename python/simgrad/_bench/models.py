"""Models as users write them, beside the same ones written by hand, all on one thread."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import simgrad as sg
from simgrad._base.errors import imported
from simgrad._base.seeds import Purpose, seeds_for
from simgrad._bench import equal_error
from simgrad._bench.by_hand.seir import SteppedSeir
from simgrad._bench.measure import least_seconds, printed_by
from simgrad._bench.network_seir import FIRST_GRADIENT
from simgrad._bench.seir import GroupedSeir, NetworkSeir
from simgrad._bench.study import BenchOptions, BenchResult, Row
from simgrad.models import gallery

_FIRST = """
import time
started = time.perf_counter()
import simgrad as sg
problem = sg.Problem(sg.models.gallery.{}(200))
problem.value_and_grad(problem.start, [0])
print(time.perf_counter() - started)
"""


class Stock(sg.Model):
    """A store that gets a fixed delivery, and meets a random demand."""

    steps, minimize = 100, "level"
    order = sg.Param(0.9)

    def start(self, rng: sg.Random) -> sg.State:
        return sg.State(level=0.0)

    def step(self, s: sg.State, t: sg.Array, rng: sg.Random) -> sg.State:
        return sg.State(level=sg.maximum(s.level + self.order - 2 * rng.uniform(size=()), 0))


class _Race(NamedTuple):
    """Each side returns the same statistic. `fresh` traces the model anew, as `sg.run` does.

    `traced` keeps its trace, as a `Problem` does, and as the rival keeps what it compiled.
    """

    name: str
    fresh: Callable[[], Any]
    traced: Callable[[], Any]
    by_hand: Callable[[], Any]


def study(options: BenchOptions) -> BenchResult:
    imported("numba")
    runs = [_timed(race, options) for race in _races(options)]
    keys = {f"{row['name']}_vs_hand": row["vs_hand"] for row in runs}
    keys["tiny_with_tracing_vs_hand"] = runs[0]["with_tracing"]
    gradients = list(_gradients(options))
    keys |= {f"{row['name']}_vs_hand": row["vs_hand"] for row in gradients}
    growth = [_growth(name, options) for name in options.each(gallery.__all__)]
    keys["worst_cost_of_ten_times_the_agents"] = max(row["cost_ratio"] for row in growth)
    names = ["Market"] if options.is_trial else gallery.__all__
    firsts = [{"model": name, "seconds": printed_by("-c", _FIRST.format(name))} for name in names]
    keys["seconds_to_first_gradient"] = printed_by("-c", FIRST_GRADIENT)
    tables = {"runs": runs, "gradients": gradients, "growth": growth, "first_gradient": firsts}
    return BenchResult({"threads": 1}, keys, tables, ())


def _races(options: BenchOptions) -> Iterator[_Race]:
    from simgrad._bench.by_hand import agents as hand

    def race(name: str, model: sg.Model, by_hand: Callable[[], Any], count: int = 1) -> _Race:
        problem, output = sg.Problem(model, threads=1), str(model.minimize or model.maximize)
        seeds = seeds_for(Purpose.RUN, options.seed, count)

        def fresh() -> Any:
            found = sg.run(model, replications=count, seed=options.seed, threads=1)[output]
            return found.reshape(count, -1)[:, -1].mean()

        return _Race(name, fresh, lambda: problem.value(problem.start, seeds).value, by_hand)

    def seeded(function: Any, *arguments: Any) -> Callable[[], float]:
        return lambda: function(*arguments, np.random.default_rng(options.seed))

    runs = options.size(10_000)
    yield race("tiny", Stock(), seeded(hand.stock, 0.9, runs, Stock.steps), runs)

    def gradient(kept: sg.Problem | None = None) -> Any:
        problem = kept or sg.Problem(Stock(), threads=1)
        return problem.value_and_grad(problem.start, range(runs)).grad[0]

    traced = partial(gradient, sg.Problem(Stock(), threads=1))
    yield _Race("tiny_gradient", gradient, traced, seeded(hand.stock_gradient, 0.9, runs, 100))
    birds = gallery.Boids(options.size(20_000))
    weights = np.array([own.start for own in (birds.cohere, birds.separate, birds.match)])
    yield race("boids", birds, seeded(hand.boids, birds.agents, birds.side, weights, birds.steps))
    town = gallery.Schelling(options.size(100_000))
    wants = float(town.homophily.start)
    yield race("schelling", town, seeded(hand.schelling, town.agents, town.side, wants, town.steps))
    market = gallery.Market(options.size(20_000))
    market.steps, markup = 100, float(market.markup.start)
    yield race("auction", market, seeded(hand.auction, market.agents, markup, market.steps))
    seir = sg.Problem(model := NetworkSeir(options.size(100_000)))
    rival = SteppedSeir(model, seir.simulation.parameters)
    yield race("seir", model, partial(rival.value, seir.start, 0))


def _timed(race: _Race, options: BenchOptions) -> Row:
    options.progress(race.name, 0.0)
    values = {"value": float(race.fresh()), "value_by_hand": float(race.by_hand())}
    jobs = {"fresh": race.fresh, "traced": race.traced, "hand": race.by_hand}
    seconds = least_seconds(jobs, options.count(25 if "tiny" in race.name else 7))
    return {
        "name": race.name,
        "ms": 1e3 * seconds["traced"],
        "ms_by_hand": 1e3 * seconds["hand"],
        "vs_hand": seconds["traced"] / seconds["hand"],
        "with_tracing": seconds["fresh"] / seconds["hand"],
        **values,
    }


def _gradients(options: BenchOptions) -> Iterator[Row]:
    agents = options.size(100_000 if options.full else 20_000)
    cases = {
        "seir_gradient": (NetworkSeir(agents), 0.1, options.count(300), options.count(16)),
        "seir_gradient_51": (GroupedSeir(agents=agents), 0.2, options.count(40), options.count(6)),
    }
    for name in options.each(cases):
        yield {"name": name} | equal_error.compared(*cases[name], options)


def _growth(name: str, options: BenchOptions) -> Row:
    agents = options.size(2000, 50)
    models = {n: getattr(gallery, name)(n) for n in (agents, 10 * agents)}
    problems = {n: sg.Problem(model, threads=1) for n, model in models.items()}
    jobs = {n: partial(own.value, own.start, [0]) for n, own in problems.items()}
    few, many = least_seconds(jobs, options.count(5)).values()
    each = 1e9 * few / (agents * models[agents].steps)
    return {"model": name, "agents": agents, "ns_per_agent_step": each, "cost_ratio": many / few}
