"""Random search and a genetic algorithm for a hybrid problem.

Like `search_structure`, both simulate in batches on common seeds, and rank their best designs again
on a larger sample.
"""

from collections.abc import Callable
from time import perf_counter

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._base.seeds import Purpose, generator_for, seeds_for
from simgrad._workflows.structure.problem import HybridProblem
from simgrad._workflows.structure.space import Codes

Found = tuple[Codes, Floats]
Rival = Callable[[HybridProblem, float, int], Found]

_POPULATION, _ELITE, _FINALISTS = 200, 4, 24
_SHARE_FOR_THE_SEARCH = 0.9
_FINAL_SAMPLE = 50


def totals(problem: HybridProblem, codes: Codes, x: Floats, seeds: range) -> Floats:
    return problem.simulate(codes, x, seeds, False)[0] + problem.costs(codes, x)[0]


def _winner(problem: HybridProblem, codes: Codes, x: Floats, seed: int) -> Found:
    seeds = seeds_for(Purpose.VALIDATION, seed, _FINAL_SAMPLE * problem.replications)
    best = totals(problem, codes, x, seeds).argmin()
    return codes[[best]], x[[best]]


def random_search(problem: HybridProblem, seconds: float, seed: int) -> Found:
    end = perf_counter() + _SHARE_FOR_THE_SEARCH * seconds
    random = generator_for(Purpose.SEARCH, seed)
    seeds = seeds_for(Purpose.SEARCH, seed, problem.replications)
    kept: list[np.ndarray] = []
    while not kept or perf_counter() < end:
        codes = problem.space.sample(2 * _POPULATION, random)
        x = random.uniform(problem.low, problem.high, (len(codes), len(problem.low)))
        new = [codes, x, totals(problem, codes, x, seeds)]
        both = [np.concatenate(pair) for pair in zip(kept, new, strict=True)] if kept else new
        kept = [own[np.argsort(both[2])[:_FINALISTS]] for own in both]
    return _winner(problem, kept[0], kept[1], seed)


def genetic(problem: HybridProblem, seconds: float, seed: int) -> Found:
    """Use tournaments of three, uniform crossover, mutation, and random keys for a permutation."""
    end = perf_counter() + _SHARE_FOR_THE_SEARCH * seconds
    random = generator_for(Purpose.SEARCH, seed)
    seeds, space = seeds_for(Purpose.SEARCH, seed, problem.replications), problem.space
    genes = random.random((_POPULATION, len(space) + len(problem.low)))
    genes[:, : space.edges] = space.sample(_POPULATION, random)[:, : space.edges]
    while True:
        keys, shares = genes[:, space.edges : len(space)], genes[:, len(space) :]
        codes = np.hstack([genes[:, : space.edges], keys.argsort(axis=1)]).astype(np.int64)
        x = problem.low + shares * (problem.high - problem.low)
        values, feasible = np.full(len(genes), np.inf), space.are_feasible(codes)
        values[feasible] = totals(problem, codes[feasible], x[feasible], seeds)
        order = np.argsort(values)
        if perf_counter() > end:
            best = order[: min(_FINALISTS, feasible.sum())]
            return _winner(problem, codes[best], x[best], seed)
        winners = random.integers(len(genes), size=(2, len(genes), 3)).min(axis=2)
        first, second = genes[order[winners]]
        children = np.where(random.random(genes.shape) < 0.5, first, second)
        noise = random.normal(size=genes.shape) * 10 ** random.uniform(-2, -0.3, genes.shape)
        mutated = np.clip(children + noise, 0, 1)
        mutated[:, : space.edges] = 1 - children[:, : space.edges]
        children = np.where(random.random(genes.shape) < 1 / genes.shape[1], mutated, children)
        genes = np.vstack([genes[order[:_ELITE]], children[_ELITE:]])
