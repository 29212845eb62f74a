"""Differential evolution, conventional neural evolution, and CMA-ES from `cma`.

The first two have the rules of ensmallen, which Andelfinger used. A generation runs on common
seeds. They are new each time, so a survivor is run again.
"""

import math
import warnings

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._optim.feasible import FeasibleSet
from simgrad._optim.loop import SearchOver
from simgrad._optim.search import Search

_MIN_POPULATION, _MAX_POPULATION = 10, 50
_DE_CROSSOVER = 0.6
_DE_WEIGHT = 0.8
_CNE_ELITE = 0.2
_CNE_MUTATION = 0.1
MAX_FOR_FULL_COVARIANCE = 300


def differential_evolution(search: Search) -> None:
    memory, random = search.memory, search.random()
    parents = _population(search, random, search.settings.step_size)
    count = len(parents)
    one = random.integers(count, size=count)
    other = (one + random.integers(1, count, size=count)) % count
    mutants = parents[0] + _DE_WEIGHT * (parents[one] - parents[other])
    crosses = random.random(parents.shape, np.float32) < _DE_CROSSOVER
    children, grain = np.where(crosses, mutants, parents), search.feasible.grain
    if grain.any():  # Members that agree on a whole number would never try another.
        strays = random.random(parents.shape) < 1 / np.count_nonzero(grain)
        children = children + strays * grain * random.standard_normal(parents.shape)
    children = search.feasible.nearest(children)
    losses = search.trials.losses(np.vstack([parents, children]), search.seeds())
    wins = losses[count:] < losses[:count]
    kept = np.minimum(losses[count:], losses[:count])
    memory["population"] = np.where(wins[:, None], children, parents)[np.argsort(kept)]
    search.advance(memory["population"][0], kept.min())


def neural_evolution(search: Search, step_size: float | None = None) -> None:
    step_size = step_size or search.settings.step_size
    random = search.random()
    members = _population(search, random, step_size)
    losses = search.trials.losses(members, search.seeds())
    members = members[np.argsort(losses, kind="stable")]
    best = members[0].copy()
    elite = max(2, round(_CNE_ELITE * len(members)))
    for child in members[elite:]:
        mother, father = members[random.choice(elite, 2, replace=False)]
        child[:] = np.where(random.integers(2, size=len(best), dtype=bool), mother, father)
    # With few parameters, a tenth of them would leave most members as they were.
    probability = max(_CNE_MUTATION, 1 / len(best))
    sizes = search.feasible.spread(best, step_size)
    for member in members[1:]:
        places = random.choice(len(best), random.binomial(len(best), probability), replace=False)
        member[places] += sizes[places] * random.standard_normal(len(places))
    search.memory["population"] = search.feasible.nearest(members)
    search.advance(best, losses.min())


def _population(search: Search, random: np.random.Generator, step_size: float) -> Floats:
    """Return the last generation, or a first one around the best point, which leads it."""
    if "population" in search.memory:
        return search.memory["population"]
    x = search.state.incumbent.x
    count = search.settings.population or min(_MAX_POPULATION, max(_MIN_POPULATION, 5 * len(x)))
    moves = random.standard_normal((count, len(x))) * search.feasible.spread(x, step_size)
    moves[0] = 0.0
    return search.feasible.nearest(x + moves)


def cma_es(search: Search) -> None:
    """A resumed search keeps the mean and the spreads, and learns the correlations again."""
    memory, feasible = search.memory, search.feasible
    origin = memory.get("centre", search.start)
    spread = memory.get("spread", search.settings.step_size * feasible.scale(origin))
    strategy = Strategy(feasible, origin, spread, search.random(), search.settings.population)
    while not strategy.has_converged:
        losses = search.trials.losses(strategy.ask(), search.seeds())
        strategy.tell(losses)
        memory.update(centre=strategy.centre, spread=strategy.spread)
        search.advance(memory["centre"], float(np.median(losses)))
    raise SearchOver


def usual_population(width: int) -> int:
    return 4 + int(3 * math.log(max(width, 2)))


class Strategy:
    """The library's CMA-ES, within the feasible set."""

    def __init__(
        self,
        feasible: FeasibleSet,
        origin: Floats,
        spread: Floats,
        random: np.random.Generator,
        population: int | None,
    ) -> None:
        with warnings.catch_warnings(action="ignore"):  # It warns of plotting tools that it misses.
            import cma

        self._feasible, self._origin, self._width = feasible, origin, len(origin)
        self._unit = np.maximum(spread, feasible.grain)
        options = {
            "verbose": -9,
            "seed": math.nan,
            "randn": lambda *shape: random.standard_normal(shape),
            "CMA_diagonal": self._width > MAX_FOR_FULL_COVARIANCE,
            "CMA_mirrors": 0,
            "AdaptSigma": cma.sigma_adaptation.CMAAdaptSigmaCSA,
            "popsize": population or usual_population(self._width),
        }
        if feasible.grain.any():
            # A whole entry whose spread fell far below one would never change again.
            least = (
                min(1.0, 1.5 / math.sqrt(np.count_nonzero(feasible.grain))) * 0.6 * feasible.grain
            )
            options["minstd"] = np.resize(least / self._unit, max(self._width, 2))
        # It needs two dimensions. A spare one has no effect.
        self._own = cma.CMAEvolutionStrategy(np.zeros(max(self._width, 2)), 1.0, options)

    @property
    def centre(self) -> Floats:
        return self._feasible.nearest(self._origin + self._unit * self._own.mean[: self._width])

    @property
    def spread(self) -> Floats:
        return np.asarray(self._unit * self._own.stds[: self._width])

    @property
    def has_converged(self) -> bool:
        spreads = self._own.stds
        return not (np.max(spreads[: self._width]) > 1e-9 and np.max(spreads) < 1e9)

    def ask(self) -> Floats:
        self._asked = self._own.ask()
        wanted = self._origin + self._unit * np.array(self._asked)[:, : self._width]
        allowed = self._feasible.nearest(wanted)
        self._repairs = (wanted - allowed) / self.spread
        return allowed

    def tell(self, losses: Floats) -> None:
        ranks = _ranks(losses) + _repair_penalty(self._repairs)
        with warnings.catch_warnings(action="ignore"):  # Of ties, as a stepwise objective has.
            self._own.tell(self._asked, ranks.tolist())


def _ranks(values: Floats) -> Floats:
    return np.searchsorted(np.sort(values), values).astype(float)


def _repair_penalty(repairs: Floats) -> Floats:
    """Rank by the distance outside, in spreads, or the mean could drift where all is flat."""
    distances = np.mean(repairs**2, axis=1)
    return _ranks(distances) * min(1.0, float(distances.mean()))
