"""`search_structure`: the best few designs of a hybrid problem."""

import copy
import itertools
from time import perf_counter
from typing import Any

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._base.errors import InputError, check_whole
from simgrad._base.progress import Progress, reporting
from simgrad._base.seeds import Purpose, generator_for, seeds_for
from simgrad._base.statistics import interval
from simgrad._base.threads import thread_count
from simgrad._optim.budget import Budget
from simgrad._optim.cluster import distribute
from simgrad._optim.loop import Callback, Loop
from simgrad._protocol.simulation import twin_of
from simgrad._workflows.structure.annealing import anneal
from simgrad._workflows.structure.drawing import sketch_of
from simgrad._workflows.structure.leaves import DESCENT_STEPS, DesignEvaluator, Leaves, descend
from simgrad._workflows.structure.metamodel import Metamodel, predictor, retrain
from simgrad._workflows.structure.problem import HybridProblem, Scores
from simgrad._workflows.structure.result import Scored, Structures
from simgrad._workflows.structure.space import Codes
from simgrad._workflows.structure.tree import SearchTree

_SECONDS, _SECONDS_WITH_TRAINING = 10.0, 60.0
_BATCH = 64
_FIRST_BATCH = 4
_MIN_BATCHES = 40
# Shares of the budget.
_TRAINING, _SEARCH, _FINAL_ROUND, _SCORE = 0.4, 0.85, 0.05, 0.03
_ON_METAMODEL = 0.65
_SHARE_FOR_THE_TREE = 0.2
_ROUNDS_OF_RETRAINING = 3
_FINALISTS = 24
_SCORE_BATCHES = 20
_MAX_SAMPLE = 200_000
# A design's best parameters are no better known than this many times the leaves' sample allows.
_MAX_GROWTH_OF_SAMPLE = 200


def search_structure(
    problem: HybridProblem,
    *,
    seconds: float | None = None,
    designs: int | None = None,
    metamodel: Metamodel | bool = False,
    best: int = 3,
    replications: int | None = None,
    polish: bool = True,
    seed: int = 0,
    progress: Progress | bool = True,
    callback: Callback | None = None,
    threads: int | None = None,
    executor: Any = None,
) -> Structures:
    """Search for the best few designs, and score them on the simulator with fresh seeds.

    Ctrl-C ends the search early, with the best designs so far.

    Args:
        problem: The graph, its choices and its simulator.
        seconds: The time for the search: by default 10, or 60 to train a metamodel too.
        designs: A budget in designs instead, with which a seed gives the same result each time.
        metamodel: One to search on in place of the simulator, or True to train one first.
        best: How many designs to return.
        replications: The common seeds on which designs are compared. The default is the problem's.
        polish: Whether simulated annealing follows the tree search.
        seed: Decides all random numbers.
        progress: True draws a bar in a terminal. A function is called with a stage and a share.
        callback: Is given each iteration's `number`, `runs`, `seconds`, `x` and `value`. It ends
            the search by returning something true.
        threads: The most threads to use. The default is the simulator's own, mostly all cores.
        executor: A `Client` of Dask, whose workers then take the runs of your simulator.
    """
    if not isinstance(problem, HybridProblem):
        raise InputError("search_structure takes an sg.HybridProblem.")
    usual = _SECONDS_WITH_TRAINING if metamodel is True else _SECONDS
    budget = _DesignBudget(seconds, designs, "designs", usual)
    replications = problem.replications if replications is None else replications
    check_whole("best", best, 1, 100)
    check_whole("replications", replications, 1, _MAX_SAMPLE)
    problem = problem if threads is None else twin_of(problem, threads=thread_count(threads))
    with distribute.using(executor), reporting(progress) as tell:
        loop = Loop(budget, tell, callback)
        search = _StructureSearch(problem, loop, replications, seed)
        with loop.running():
            if metamodel is False:
                search.run_round(search.on_simulator(), _SEARCH, polish)
            else:
                search.with_metamodel(metamodel, polish)
        if not any(leaves.known for leaves in search.rounds):
            raise KeyboardInterrupt  # It came before there was anything to keep.
        tell("Scoring on the simulator", _SEARCH)
        return search.result(best)


class _DesignBudget(Budget):
    @property
    def used(self) -> float:
        """All `designs` go to the search, whereas `seconds` also cover the final rounds."""
        return super().used if self.is_timed else _SEARCH * self.clock.spent / self.total


def _batch(share: float, share_each: float) -> int:
    """A slow simulator gets small batches, so that the search still learns between them."""
    return int(np.clip(share / (_MIN_BATCHES * max(share_each, 1e-12)), 2, _BATCH))


class _StructureSearch:
    def __init__(self, problem: HybridProblem, loop: Loop, replications: int, seed: int) -> None:
        self.rounds: list[Leaves] = []
        self._problem, self._replications, self._seed = problem, replications, seed
        self._loop, self._budget = loop, loop.budget
        self._random = generator_for(Purpose.SEARCH, seed)
        self._metamodel: Metamodel | None = None
        self._runs, self._seconds_simulating = 0, 0.0

    def on_simulator(self, purpose: Purpose = Purpose.SEARCH, count: int = 0) -> DesignEvaluator:
        seeds = seeds_for(purpose, self._seed, count or self._replications)

        def evaluator(codes: Codes, x: Floats) -> Scores:
            started, found = perf_counter(), self._problem.simulate(codes, x, seeds, True)
            self._runs += len(codes) * len(seeds)
            self._seconds_simulating += perf_counter() - started
            return found

        return evaluator

    def run_round(self, evaluator: DesignEvaluator, until: float, anneals: bool) -> None:
        """Search the tree and then anneal, up to that share of the budget."""
        leaves, begin = Leaves(self._problem, evaluator, self._budget), self._budget.used
        self.rounds.append(leaves)
        tree, size = SearchTree(leaves, self._random), _FIRST_BATCH
        middle = begin + (until - begin) * (_SHARE_FOR_THE_TREE if anneals else 1.0)
        # The first batch is evaluated even if the budget is spent.
        for _ in itertools.chain([0.0], self._loop.stage("Searching the tree", middle)):
            before = self._budget.used
            tree.grow(size)
            size = min(2 * size, _batch(until - begin, (self._budget.used - before) / size))
            self._loop.advance(*leaves.incumbent)
            if tree.is_exhausted:
                return
        if anneals:
            anneal(leaves, size, self._random, self._loop, until)

    def with_metamodel(self, given: Metamodel | bool, anneals: bool) -> None:
        """A search finds where the metamodel is too hopeful, so it learns those designs next."""
        problem, budget, tell = self._problem, self._budget, self._loop.progress
        seconds = budget.total if budget.is_timed else None
        if isinstance(given, Metamodel):
            model = copy.deepcopy(given)
        else:
            model = Metamodel.train(
                problem,
                replications=self._replications,
                seconds=seconds and _TRAINING * seconds,
                seed=self._seed,
                progress=lambda stage, share: tell(stage, _TRAINING * share),
            )
        self._metamodel = model
        for left in range(_ROUNDS_OF_RETRAINING, -1, -1):
            part = max((_ON_METAMODEL if anneals else _SEARCH) - budget.used, 0.0) / (left + 1)
            # With a budget in seconds, retraining takes half of a round.
            until = budget.used + part * (0.5 if left and seconds else 1.0)
            self.run_round(predictor(model, problem), until, anneals)
            if left and part:
                tell("Retraining near the best designs", budget.used)
                best, limit = self.rounds[-1].best(_FINALISTS), seconds and 0.5 * part * seconds
                retrain(model, problem, best, self.on_simulator(), limit, self._random)
        if anneals:  # Even a good metamodel cannot tell the best few designs apart.
            leaves = Leaves(problem, self.on_simulator(), budget)
            codes, before = self.rounds[-1].best(_FIRST_BATCH)[0], budget.used
            leaves.values(codes)
            self.rounds.append(leaves)
            size = _batch(_SEARCH - before, (budget.used - before) / len(codes))
            anneal(leaves, size, self._random, self._loop, _SEARCH)

    def _sample(self, share: float, calls: int) -> int:
        """Return the replications for each of so many calls, within that share of the budget."""
        runs = float(self._runs)
        if self._budget.is_timed and not self._loop.stopped and self._seconds_simulating:
            runs *= self._budget.total / self._seconds_simulating
        limit = min(_MAX_SAMPLE, _MAX_GROWTH_OF_SAMPLE * self._replications)
        return int(np.clip(share * runs / calls, 1, limit))

    def _finalists(self, best: int) -> tuple[Codes, Floats]:
        """Select as in successive halving. The best of many on one sample are partly lucky, so they
        meet again on a larger one. The better of those then get their parameters from another."""
        found = [leaves.best(max(best, _FINALISTS)) for leaves in self.rounds[::-1] if leaves.known]
        codes, x = np.vstack([c for c, _ in found[:2]]), np.vstack([at for _, at in found[:2]])
        places = np.sort(np.unique(codes, axis=0, return_index=True)[1])
        codes, x = codes[places], x[places]
        last_steps = 2 * DESCENT_STEPS if x.size else 1
        rounds = (Purpose.VALIDATION, 1, best + 2), (Purpose.COMPARE, last_steps, best)
        for purpose, steps, kept in rounds:
            if not self._loop.interrupted:
                sample = max(self._sample(_FINAL_ROUND, steps * len(codes)), self._replications)
                evaluator = self.on_simulator(purpose, sample)
                values, x = descend(self._problem, evaluator, codes, x, steps)
                order = np.argsort(values, kind="stable")
                codes, x = codes[order], x[order]
            codes, x = codes[:kept], x[:kept]
        return codes, x

    def result(self, best: int) -> Structures:
        problem, interrupted = self._problem, self._loop.interrupted
        codes, x = self._finalists(best)
        size = max(self._sample(_SCORE, _SCORE_BATCHES * len(codes)), -(-self._replications // 4))
        size = min(size, self._replications) if interrupted else size
        seeds = seeds_for(Purpose.SCORE, self._seed, _SCORE_BATCHES * size)
        batches = (seeds[first : first + size] for first in range(0, len(seeds), size))
        costs = problem.costs(codes, x)[0]
        totals = costs + np.array([problem.simulate(codes, x, own, False)[0] for own in batches])
        finite = np.flatnonzero(np.isfinite(totals).all(axis=0))
        if not len(finite):
            raise InputError(
                "the best designs give NaN or infinity.\nRun the simulator on one, to find why."
            )
        scored = [
            Scored(
                problem.design(codes[i].tolist(), x[i]),
                interval(totals[:, i]),
                interval(totals[:, i] - totals[:, finite[0]]),
                float(costs[i]),
            )
            for i in finite
        ]
        return Structures(
            designs=tuple(scored),
            sketch=sketch_of(problem, codes[finite[0]], x[finite[0]]),
            structures_judged=len(set().union(*(leaves.known for leaves in self.rounds))),
            replications=len(seeds),
            metamodel_error_percent=self._metamodel.error_percent if self._metamodel else None,
            seed=int(self._seed),
            seconds=self._budget.clock.seconds,
            interrupted=interrupted,
            metamodel=self._metamodel,
            inputs=self._metamodel.inputs if self._metamodel else (),
        )
