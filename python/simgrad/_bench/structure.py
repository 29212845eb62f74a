"""Cen and Haas's problems: the gap to a true optimum, a contest, and the metamodel's errors."""

import importlib.util
import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import simgrad as sg
from simgrad._base.seeds import Purpose, seeds_for
from simgrad._bench.structure_rivals import Found, Rival, genetic, random_search, totals
from simgrad._bench.study import Options, Study
from simgrad._workflows.structure.leaves import descend
from simgrad._workflows.structure.problem import HybridProblem

Row = dict[str, Any]

_SCORE_REPLICATIONS = 400_000
_DESIGNS_FOR_THE_GAP = 1000
_SIZES_TRAINED, _SIZES_UNSEEN = (6, 7, 8, 9, 10), (5, 8, 12, 16)


def study(options: Options) -> Study:
    options.progress("enumerating", 0.0)
    keys, size = _gap(options)
    short: dict[str, Rival] = {"simgrad": _ours(), "tree alone": _ours(polish=False)}
    tables = {"contest": list(_contest(options, short, options.seconds(1, 5), options.count(3, 5)))}
    if importlib.util.find_spec("torch") is not None:
        options.progress("with a metamodel", 0.3)
        trained = {"metamodel": _ours(metamodel=True)}
        tables["contest_with_training"] = list(
            _contest(options, trained, options.seconds(15, 60), 1)
        )
        tables["slow_simulator"] = list(_slow_simulator(options))
        options.progress("training metamodels", 0.7)
        tables["metamodel"] = list(_errors(options))
        tables["other_graphs"] = list(_other_graphs(options))
        keys["metamodel_error_percent"] = tables["metamodel"][-1]["with_gradients_percent"]
    for name in ("random search", "genetic"):
        key = f"worst_vs_{name.split()[0]}"
        keys[key] = max(row["simgrad"] / row[name] for row in tables["contest"])
    return Study(size, keys, tables)


def _ours(**settings: Any) -> Rival:
    def search(problem: HybridProblem, seconds: float, seed: int) -> Found:
        found = sg.search_structure(problem, seconds=seconds, seed=seed, progress=False, **settings)
        return _encoded(problem, found.best.design)

    return search


def _encoded(problem: HybridProblem, design: sg.Design) -> Found:
    code = [int(edge in design.edges) for edge in problem.edges]
    for name, items in problem.permutations.items():
        code += map(items.index, design.choices[name])
    return np.array([code]), np.concatenate([[], *design.parameters.values()])[None]


def _scorer(problem: HybridProblem, options: Options) -> Callable[[Found], float]:
    seeds = seeds_for(Purpose.COMPARE, options.seed, options.count(*[_SCORE_REPLICATIONS] * 2))
    return lambda found: float(totals(problem, *found, seeds)[0])


def _gap(options: Options) -> tuple[Row, Row]:
    """Every structure gets a descent, and the best hundred a long one on a large sample."""
    problem = sg.models.activities(threads=options.threads)
    codes = np.array(list(itertools.product((0, 1), repeat=len(problem.edges))))
    codes = codes[problem.space.are_feasible(codes)]
    x, count = np.tile(problem.start, (len(codes), 1)), len(codes)
    for sample, kept in ((2048, 100), (200_000, 1)):
        seeds = seeds_for(Purpose.SETUP, options.seed, options.count(sample, sample))
        judge = partial(problem.simulate, seeds=seeds, differentiates=True)
        values, x = descend(problem, judge, codes, x, 25)
        best = np.argsort(values)[:kept]
        codes, x = codes[best], x[best]
    score, gaps = _scorer(problem, options), []
    for seed in range(options.seed, options.seed + options.count(10, 10)):
        found = sg.search_structure(
            problem, designs=_DESIGNS_FOR_THE_GAP, seed=seed, progress=False
        )
        gaps.append(100 * (score(_encoded(problem, found.best.design)) / score((codes, x)) - 1))
    keys = {
        "optimum": score((codes, x)),
        "gap_percent": np.median(gaps),
        "worst_gap_percent": max(gaps),
    }
    return keys, {"structures": count, "designs_tried": _DESIGNS_FOR_THE_GAP}


def _contest(options: Options, ours: dict[str, Rival], seconds: float, seeds: int) -> Iterator[Row]:
    """Mean costs, all scored by the simulator on the same fresh seeds."""
    problems = {
        f"activities, {c}": sg.models.activities(edge_cost=c, threads=options.threads)
        for c in (0, 1)
    }
    problems |= {
        f"warehouse, {c}": sg.models.warehouse(lane_cost=c, threads=options.threads) for c in (0, 4)
    }
    for name, problem in problems.items():
        score, row = _scorer(problem, options), {"problem, edge cost": name, "seconds": seconds}
        for side, rival in (ours | {"random search": random_search, "genetic": genetic}).items():
            row[side] = np.mean(
                [score(rival(problem, seconds, options.seed + k)) for k in range(seeds)]
            )
        yield row


def _slow_simulator(options: Options) -> Iterator[Row]:
    """The activities again, simulated in plain Python."""
    fast = sg.models.activities(threads=options.threads)

    def simulator(design: sg.Design) -> sg.Problem:
        def run(rates: Any, rng: sg.events.Random) -> Any:
            ends: dict[Any, Any] = {}
            for node, rate in zip(fast.nodes, rates, strict=True):
                start = max(
                    (ends[tail] for tail, head in design.edges if head == node), default=0.0
                )
                ends[node] = start + rng.exponential(1 / rate)
            return max(ends.values())

        return sg.Problem(sg.events.EventModel(run, fast.start), minimize="value")

    slow = HybridProblem(
        fast.nodes,
        simulator,
        optional_edges=fast.edges,
        node_parameters={"rates": sg.Param(0.6, (0.25, 1.0))},
        feasible=lambda design: len({tail for tail, _ in design.edges}) == len(fast.nodes) - 1,
        cost=lambda design: len(design.dropped) + 6 * design.parameters["rates"].sum(),
        replications=options.count(256, 256),
    )
    score, seconds = _scorer(fast, options), options.seconds(30, 60)
    for name, rival in {"simulator": _ours(), "metamodel": _ours(metamodel=True)}.items():
        yield {
            "on the": name,
            "seconds": seconds,
            "cost": score(rival(slow, seconds, options.seed)),
        }


def _trained(problems: Any, options: Options, **settings: Any) -> sg.Metamodel:
    seconds = None if options.effort >= 1 else options.seconds(20, 20)
    sample = options.count(20_000, 20_000)
    how: Row = {"replications": sample, "seconds": seconds, "seed": options.seed, "progress": False}
    return sg.Metamodel.train(problems, **how, **settings)


def _errors(options: Options) -> Iterator[Row]:
    """Of the mean makespan, on 500 other designs."""
    problem = sg.models.activities(threads=options.threads)
    for designs in (250, 500, 2000):
        row: Row = {"designs": designs}
        for key, gradients in (("values_only_percent", False), ("with_gradients_percent", True)):
            model = _trained(problem, options, designs=designs, gradients=gradients)
            row[key] = model.error_on(
                problem, designs=500, replications=options.count(50_000, 50_000)
            )
        yield row


def _other_graphs(options: Options) -> Iterator[Row]:
    random = np.random.default_rng(options.seed)

    def drawn(nodes: int) -> HybridProblem:
        pairs = itertools.combinations(range(nodes), 2)
        edges = [(a, b) for a, b in pairs if b == a + 1 or random.random() < 3 / nodes]
        return sg.models.activities(edges, threads=options.threads)

    model = _trained([drawn(n) for n in _SIZES_TRAINED * 4], options)
    for nodes in _SIZES_UNSEEN:
        sample = options.count(20_000, 20_000)
        errors = [model.error_on(drawn(nodes), designs=100, replications=sample) for _ in range(4)]
        yield {"activities": nodes, "error_percent": np.mean(errors)}
