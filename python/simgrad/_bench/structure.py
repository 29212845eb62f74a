"""Cen and Haas's problems: the gap to a true optimum, a contest, and the metamodel's errors."""

import importlib.util
import itertools
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

import simgrad as sg
from simgrad._base.seeds import Purpose, seeds_for
from simgrad._bench.structure_rivals import Found, Rival, genetic, random_search, totals
from simgrad._bench.study import BenchOptions, BenchResult, Row
from simgrad._workflows.structure.leaves import descend

_Sides = Mapping[str, Rival]

_SCORE_REPLICATIONS = 400_000
_DESIGNS_FOR_THE_GAP = 1000
_SIZES_TRAINED, _SIZES_UNSEEN = (6, 7, 8, 9, 10), (5, 8, 12, 16)


def study(options: BenchOptions) -> BenchResult:
    options.progress("enumerating", 0.0)
    keys, size = _gap(options)
    short = {"simgrad": _ours(), "tree alone": _ours(polish=False)}
    tables = {"contest": list(_contest(options, short, options.seconds(1, 5), options.count(3, 5)))}
    if importlib.util.find_spec("torch") is not None:
        options.progress("with a metamodel", 0.3)
        trained, seconds = {"metamodel": _ours(metamodel=True)}, options.seconds(15, 60)
        tables["contest_with_training"] = list(_contest(options, trained, seconds, 1))
        tables["slow_simulator"] = list(_slow_simulator(options))
        options.progress("training metamodels", 0.7)
        tables["metamodel"] = list(_errors(options))
        tables["other_graphs"] = list(_other_graphs(options))
        keys["metamodel_error_percent"] = tables["metamodel"][-1]["with_gradients_percent"]
    for name in ("random search", "genetic"):
        key = f"worst_vs_{name.split()[0]}"
        keys[key] = max(row["simgrad"] / row[name] for row in tables["contest"])
    return BenchResult(size, keys, tables)


def _ours(**settings: Any) -> Callable[[sg.HybridProblem, float | None, int], Found]:
    def search(problem: sg.HybridProblem, seconds: float | None, seed: int) -> Found:
        found = sg.search_structure(problem, seconds=seconds, seed=seed, progress=False, **settings)
        if found.interrupted:
            raise KeyboardInterrupt
        return _encoded(problem, found.best.design)

    return search


def _encoded(problem: sg.HybridProblem, design: sg.Design) -> Found:
    code = [int(edge in design.edges) for edge in problem.edges]
    for name, items in problem.permutations.items():
        code += map(items.index, design.choices[name])
    return np.array([code]), np.concatenate([[], *design.parameters.values()])[None]


def _scorer(problem: sg.HybridProblem, options: BenchOptions) -> Callable[[Found], float]:
    seeds = seeds_for(Purpose.COMPARE, options.seed, options.count(_SCORE_REPLICATIONS))
    return lambda found: float(totals(problem, *found, seeds)[0])


def _gap(options: BenchOptions) -> tuple[Row, Row]:
    """Find the optimum: descend in every structure, and again in the best on a large sample."""
    problem = sg.models.activities(threads=options.threads)
    codes = np.array(list(itertools.product((0, 1), repeat=len(problem.edges))))
    codes = codes[problem.space.are_feasible(codes)]
    x, count = np.tile(problem.start, (len(codes), 1)), len(codes)
    for sample, kept in ((2048, 100), (200_000, 1)):
        seeds = seeds_for(Purpose.SETUP, options.seed, options.count(sample))
        evaluate = partial(problem.simulate, seeds=seeds, differentiates=True)
        values, x = descend(problem, evaluate, codes, x, 25)
        best = np.argsort(values)[:kept]
        codes, x = codes[best], x[best]
    score, search = _scorer(problem, options), _ours(designs=_DESIGNS_FOR_THE_GAP)
    optimum, seeds = score((codes, x)), range(options.seed, options.seed + options.count(10))
    gaps = [100 * (score(search(problem, None, seed)) / optimum - 1) for seed in seeds]
    keys = {"optimum": optimum, "gap_percent": np.median(gaps), "worst_gap_percent": max(gaps)}
    return keys, {"structures": count, "designs_tried": _DESIGNS_FOR_THE_GAP}


def _contest(options: BenchOptions, ours: _Sides, seconds: float, seeds: int) -> Iterator[Row]:
    """Yield each problem's mean costs, all scored by the simulator on the same fresh seeds."""
    sides, threads = {**ours, "random search": random_search, "genetic": genetic}, options.threads
    problems = {
        **{f"activities, {c}": sg.models.activities(edge_cost=c, threads=threads) for c in (0, 1)},
        **{f"warehouse, {c}": sg.models.warehouse(lane_cost=c, threads=threads) for c in (0, 4)},
    }
    for name, problem in problems.items():
        score, row = _scorer(problem, options), {"problem, edge cost": name, "seconds": seconds}
        for side, search in sides.items():
            costs = [score(search(problem, seconds, options.seed + k)) for k in range(seeds)]
            row[side] = np.mean(costs)
        yield row


def _slow_simulator(options: BenchOptions) -> Iterator[Row]:
    """Search the activities again, with a simulator in plain Python."""
    fast = sg.models.activities(threads=options.threads)

    def simulator(design: sg.Design) -> sg.Problem:
        def run(rates: Any, rng: sg.events.Random) -> Any:
            ends: dict[Any, Any] = {}
            for node, rate in zip(fast.nodes, rates, strict=True):
                start = max((ends[a] for a, b in design.edges if b == node), default=0.0)
                ends[node] = start + rng.exponential(1 / rate)
            return max(ends.values())

        return sg.Problem(sg.events.EventModel(run, fast.start), minimize="value")

    slow = sg.HybridProblem(
        fast.nodes,
        simulator,
        optional_edges=fast.edges,
        node_parameters={"rates": sg.Param(0.6, (0.25, 1.0))},
        feasible=lambda design: len({tail for tail, _ in design.edges}) == len(fast.nodes) - 1,
        cost=lambda design: len(design.dropped) + 6 * design.parameters["rates"].sum(),
        replications=options.count(256),
    )
    score, seconds = _scorer(fast, options), options.seconds(30, 60)
    for name, rival in {"simulator": _ours(), "metamodel": _ours(metamodel=True)}.items():
        cost = score(rival(slow, seconds, options.seed))
        yield {"on the": name, "seconds": seconds, "cost": cost}


def _trained(problems: Any, options: BenchOptions, **settings: Any) -> sg.Metamodel:
    seconds = None if options.effort >= 1 else options.seconds(20, 20)
    how: Row = {"seconds": seconds, "seed": options.seed, "progress": False}
    return sg.Metamodel.train(problems, replications=options.count(20_000), **how, **settings)


def _errors(options: BenchOptions) -> Iterator[Row]:
    """Yield the metamodel's errors in the mean makespan, on 500 designs that it has not seen."""
    problem = sg.models.activities(threads=options.threads)
    for designs in (250, 500, 2000):
        row: Row = {"designs": designs}
        for key, gradients in (("values_only_percent", False), ("with_gradients_percent", True)):
            model = _trained(problem, options, designs=designs, gradients=gradients)
            row[key] = model.error_on(problem, designs=500, replications=options.count(50_000))
        yield row


def _other_graphs(options: BenchOptions) -> Iterator[Row]:
    random = np.random.default_rng(options.seed)

    def drawn(nodes: int) -> sg.HybridProblem:
        pairs = itertools.combinations(range(nodes), 2)
        edges = [(a, b) for a, b in pairs if b == a + 1 or random.random() < 3 / nodes]
        return sg.models.activities(edges, threads=options.threads)

    model = _trained([drawn(n) for n in _SIZES_TRAINED * 4], options)
    for nodes in _SIZES_UNSEEN:
        sample = options.count(20_000)
        errors = [model.error_on(drawn(nodes), designs=100, replications=sample) for _ in range(4)]
        yield {"activities": nodes, "error_percent": np.mean(errors)}
