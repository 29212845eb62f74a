"""`search_structure`: the best few designs of a hybrid problem."""

import copy
from collections.abc import Callable
from time import perf_counter

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._base.errors import InputError, check_positive, check_whole
from simgrad._base.progress import Progress, reporting
from simgrad._base.seeds import Purpose, generator_for, seeds_for
from simgrad._base.statistics import interval
from simgrad._workflows.structure.drawing import sketch_of
from simgrad._workflows.structure.leaves import DESCENT_STEPS, Leaves, descend
from simgrad._workflows.structure.metamodel import Metamodel
from simgrad._workflows.structure.polish import Chains
from simgrad._workflows.structure.problem import HybridProblem, Scores
from simgrad._workflows.structure.result import Scored, Structures
from simgrad._workflows.structure.space import Codes
from simgrad._workflows.structure.tree import Tree

_SECONDS, _SECONDS_WITH_TRAINING = 10.0, 60.0
_BATCH = 64
_FIRST_BATCH = 4
_BATCHES_AT_LEAST = 40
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
) -> Structures:
    """Search for `seconds` (10, or 60 to train a metamodel too), or through that many `designs`.

    Structures are judged by the simulator, on `replications` common seeds; or by a `metamodel`,
    which True trains first. The `best` few are scored by the simulator, on fresh seeds. Without
    `polish`, the search is the paper's tree alone. Ctrl-C keeps the best so far.
    """
    if not isinstance(problem, HybridProblem):
        raise InputError("search_structure takes an sg.HybridProblem.")
    if seconds is not None and designs is not None:
        raise InputError("give seconds or designs, not both.")
    if designs is not None:
        check_whole("designs", designs, 1)
    else:
        seconds = (
            (_SECONDS_WITH_TRAINING if metamodel is True else _SECONDS)
            if seconds is None
            else seconds
        )
        check_positive("seconds", seconds)
    check_whole("best", best, 1, 100)
    check_whole("replications", 1 if replications is None else replications, 1, _MAX_SAMPLE)
    with reporting(progress) as tell:
        search = _Search(
            problem, seconds, designs, replications or problem._replications, seed, tell
        )
        interrupted = False
        try:
            if metamodel is False:
                search.look(
                    search.on_simulator(Purpose.SEARCH, search.replications), _SEARCH, polish
                )
            else:
                search.with_metamodel(metamodel, polish)
        except KeyboardInterrupt:
            if not any(leaves.known for leaves in search.rounds):
                raise
            interrupted = True
        tell("Scoring on the simulator", _SEARCH)
        return search.result(best, interrupted)


def _batch(share: float, share_each: float) -> int:
    """A slow simulator gets small batches, so that the search still learns between them."""
    return int(np.clip(share / (_BATCHES_AT_LEAST * max(share_each, 1e-12)), 2, _BATCH))


class _Search:
    def __init__(
        self,
        problem: HybridProblem,
        seconds: float | None,
        designs: int | None,
        replications: int,
        seed: int,
        tell: Progress,
    ) -> None:
        self.replications = replications
        self.rounds: list[Leaves] = []
        self._problem, self._seconds, self._designs = problem, seconds, designs
        self._seed, self._tell, self._started = seed, tell, perf_counter()
        self._random = generator_for(Purpose.SEARCH, seed)
        self._metamodel: Metamodel | None = None
        self._runs, self._seconds_simulating = 0, 0.0

    def _share(self) -> float:
        if self._designs is not None:
            return _SEARCH * sum(leaves.asked for leaves in self.rounds) / self._designs
        return (perf_counter() - self._started) / (self._seconds or 1.0)

    def on_simulator(self, purpose: Purpose, count: int) -> Callable[[Codes, Floats], Scores]:
        seeds = seeds_for(purpose, self._seed, count)

        def judge(codes: Codes, x: Floats) -> Scores:
            started = perf_counter()
            found = self._problem._simulated(codes, x, seeds, True)
            self._runs += len(codes) * count
            self._seconds_simulating += perf_counter() - started
            return found

        return judge

    def look(self, judge: Callable[[Codes, Floats], Scores], until: float, polish: bool) -> None:
        """The tree and then the polish, up to that share of the budget."""
        leaves, space, begin = Leaves(self._problem, judge), self._problem._space, self._share()
        self.rounds.append(leaves)
        tree, size = Tree(space, leaves, self._random), _FIRST_BATCH
        middle = begin + (until - begin) * (_SHARE_FOR_THE_TREE if polish else 1.0)
        while not leaves.known or (self._share() < middle and not tree.is_exhausted):
            before = self._share()
            self._tell("Searching the tree", before)
            tree.grow(size)
            size = min(2 * size, _batch(until - begin, (self._share() - before) / size))
        if polish and not tree.is_exhausted:
            self._polish(leaves, size, until)

    def _polish(self, leaves: Leaves, size: int, until: float) -> None:
        chains, begin = Chains(self._problem._space, leaves, size, self._random), self._share()
        while (share := self._share()) < until:
            self._tell("Polishing", share)
            chains.step((share - begin) / (until - begin))

    def _finish_on_simulator(self) -> None:
        """Even a good metamodel cannot tell the best few designs apart."""
        leaves = Leaves(self._problem, self.on_simulator(Purpose.SEARCH, self.replications))
        codes, before = self.rounds[-1].best(_FIRST_BATCH)[0], self._share()
        leaves.values(codes)
        self.rounds.append(leaves)
        self._polish(
            leaves, _batch(_SEARCH - before, (self._share() - before) / len(codes)), _SEARCH
        )

    def with_metamodel(self, given: Metamodel | bool, polish: bool) -> None:
        """A search finds where the metamodel is too hopeful, so it learns those designs next."""
        problem, seconds = self._problem, self._seconds
        if isinstance(given, Metamodel):
            model = copy.deepcopy(given)
        else:
            model = Metamodel.train(
                problem,
                replications=self.replications,
                seconds=None if seconds is None else _TRAINING * seconds,
                seed=self._seed,
                progress=lambda stage, share: self._tell(stage, _TRAINING * share),
            )
        self._metamodel = model
        for left in range(_ROUNDS_OF_RETRAINING, -1, -1):
            part = max((_ON_METAMODEL if polish else _SEARCH) - self._share(), 0.0) / (left + 1)
            # With a budget in seconds, retraining takes half of a round.
            until = self._share() + part * (0.5 if left and seconds else 1.0)
            self.look(model._judge(problem), until, polish)
            if left and part:
                self._tell("Retraining near the best designs", self._share())
                judge = self.on_simulator(Purpose.SEARCH, self.replications)
                limit = None if seconds is None else 0.5 * part * seconds
                model._retrain(
                    problem, *self.rounds[-1].best(_FINALISTS), judge, limit, self._random
                )
        if polish:
            self._finish_on_simulator()

    def _sample(self, share: float, judged: int) -> int:
        """The replications for each of so many calls, within that share of the budget."""
        runs = float(self._runs)
        if self._seconds is not None and self._seconds_simulating:
            runs *= self._seconds / self._seconds_simulating
        most = min(_MAX_SAMPLE, _MAX_GROWTH_OF_SAMPLE * self.replications)
        return int(np.clip(share * runs / judged, 1, most))

    def _finalists(self, best: int, interrupted: bool) -> tuple[Codes, Floats]:
        """The best of many on one sample are partly lucky, so they meet again on a larger one.
        The better of those then get their parameters from a larger one, too."""
        found = [leaves.best(max(best, _FINALISTS)) for leaves in self.rounds[::-1] if leaves.known]
        codes, x = np.vstack([c for c, _ in found[:2]]), np.vstack([at for _, at in found[:2]])
        places = np.sort(np.unique(codes, axis=0, return_index=True)[1])
        codes, x = codes[places], x[places]
        last_steps = 2 * DESCENT_STEPS if x.size else 1
        for purpose, steps, kept in (
            (Purpose.VALIDATION, 1, best + 2),
            (Purpose.COMPARE, last_steps, best),
        ):
            if not interrupted:
                sample = max(self._sample(_FINAL_ROUND, steps * len(codes)), self.replications)
                values, x = descend(
                    self._problem, self.on_simulator(purpose, sample), codes, x, steps
                )
                order = np.argsort(values, kind="stable")
                codes, x = codes[order], x[order]
            codes, x = codes[:kept], x[:kept]
        return codes, x

    def result(self, best: int, interrupted: bool) -> Structures:
        problem = self._problem
        codes, x = self._finalists(best, interrupted)
        size = max(self._sample(_SCORE, _SCORE_BATCHES * len(codes)), -(-self.replications // 4))
        size = min(size, self.replications) if interrupted else size
        batches = (
            seeds_for(Purpose.SCORE, self._seed, size, k * size) for k in range(_SCORE_BATCHES)
        )
        costs = problem._costs(codes, x)[0]
        totals = costs + np.array(
            [problem._simulated(codes, x, seeds, False)[0] for seeds in batches]
        )
        sound = np.flatnonzero(np.isfinite(totals).all(axis=0))
        if not len(sound):
            raise InputError(
                "the best designs give NaN or infinity.\nRun the simulator on one, to find why."
            )
        scored = [
            Scored(
                problem._design(codes[i].tolist(), x[i]),
                interval(totals[:, i]),
                interval(totals[:, i] - totals[:, sound[0]]),
                float(costs[i]),
            )
            for i in sound
        ]
        return Structures(
            designs=tuple(scored),
            sketch=sketch_of(problem, codes[sound[0]], x[sound[0]]),
            structures_judged=len(set().union(*(leaves.known for leaves in self.rounds))),
            replications=_SCORE_BATCHES * size,
            metamodel_error_percent=self._metamodel.error_percent if self._metamodel else None,
            seed=int(self._seed),
            seconds=perf_counter() - self._started,
            interrupted=interrupted,
            metamodel=self._metamodel,
            inputs=self._metamodel.inputs if self._metamodel else (),
        )
