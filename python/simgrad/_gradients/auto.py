"""The choice between estimators, from what a simulation can do and from what its runs show."""

import contextlib
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from simgrad._base.arrays import Floats
from simgrad._base.mistakes import NoDerivativesError
from simgrad._base.statistics import standard_error
from simgrad._gradients.adjoint import Adjoint
from simgrad._gradients.blend import Blend
from simgrad._gradients.corrected import Corrected
from simgrad._gradients.differences import (
    Differences,
    MeasuredDifferences,
    asked_of,
    measured_derivatives,
    measured_report,
    timed_run,
)
from simgrad._gradients.guesses import can_guess
from simgrad._gradients.likelihood_ratio import LikelihoodRatio
from simgrad._gradients.rare_paths import are_alike, hidden_slopes, unseen_error
from simgrad._gradients.response import BATCHES, Response, seeds_after, weighted_sum
from simgrad._gradients.spot_checks import MAX_RUNS_TO_CHECK, explodes, is_bent
from simgrad._gradients.time_limit import work_clock
from simgrad._protocol.abilities import (
    Baseline,
    FindsJumps,
    HasAdjoint,
    HasDependence,
    HasScores,
    HasStep,
    adjoint_fault,
    extra_runs,
    mode_of,
)
from simgrad._protocol.estimator import (
    MIN_SEEDS,
    Derivatives,
    Estimator,
    Mean,
    Measurement,
    Names,
    Report,
    Selector,
)
from simgrad._protocol.modes import exact
from simgrad._protocol.parameters import movable_count, width_of
from simgrad._protocol.simulation import Cotangent, Outputs, as_rows

# With more parameters than this, differences move them all at once.
_MAX_AXES = 8
# With fewer parameters than this, differences beat a likelihood ratio.
_MIN_FOR_SCORES = 4
# A search for jumps takes about these runs, and this share of all that came before it.
_RUNS_OF_A_SURVEY, _SHARE_OF_A_SURVEY = 100, 0.3
_FIRST_SEEDS, _MAX_VALUES_PER_BATCH = 6, 2_000_000


class _Look(NamedTuple):
    """What runs on the given seeds showed. `rows` is None if their own gradients are no use.

    `runs` is what it took, but for a search for jumps.
    """

    baseline: Baseline
    values: Floats
    rows: Floats | None
    runs: int


@dataclass(frozen=True)
class Auto(Estimator, names=["auto"]):
    """Each run's own derivative where that is right, and else a gradient that is measured."""

    _axes: Differences = field(
        default_factory=MeasuredDifferences, init=False, repr=False, compare=False
    )

    def vjp(
        self, simulation: Any, x: ArrayLike, seeds: Sequence[int], cotangent: Cotangent
    ) -> tuple[Outputs, Floats]:
        if not _is_known_to_jump(simulation, cotangent):
            look = _look(simulation, x, seeds, cotangent, len(seeds) > 1)
            if look.rows is not None:
                return look.baseline.outputs, look.rows
        return self._measuring(simulation).vjp(simulation, x, seeds, cotangent)

    def estimate(
        self, simulation: Any, x: Floats, seeds: Sequence[int], cotangent: Cotangent
    ) -> Report:
        if _is_known_to_jump(simulation, cotangent):
            if len(seeds) == 1:
                return self._measuring(simulation).estimate(simulation, x, seeds, cotangent)
            baseline = timed_run(simulation, x, seeds)
        else:
            baseline, values, rows, _ = _look(simulation, x, seeds, cotangent, True)
            if rows is not None:
                with np.errstate(all="ignore"):
                    mean, error = rows.mean(axis=0), standard_error(rows)
                read = weighted_sum(cotangent, len(seeds))
                error += _unseen(Response(simulation, x, seeds, read, baseline), values, rows)
                name = _per_seed(simulation).describe(simulation, cotangent)
                return Report(baseline.outputs, mean, error, name)
        measuring = self._measuring(simulation)
        if _has_scores(simulation, x, cotangent):
            measurement = _begun(measuring, simulation, x, seeds_after(seeds), cotangent)
            measurement.extend(max(len(seeds), _FIRST_SEEDS) * measuring.cost(simulation, None))
            return measurement.report(baseline.outputs)
        if isinstance(measuring, Corrected):
            return measuring.estimate(simulation, x, seeds, cotangent, baseline)
        return measured_report(simulation, x, seeds, cotangent, baseline)

    def begin(self, simulation: Any, x: Floats, seeds: range, cotangent: Cotangent) -> Measurement:
        return _Watchful(self._measuring(simulation), simulation, x, seeds, cotangent)

    def derivatives(
        self, simulation: Any, x: Floats, seeds: Sequence[int], names: Names, used: Selector = list
    ) -> Derivatives:
        direct = None if names is None else [k for k in names if not _must_measure(simulation, [k])]
        started, found, is_refused = work_clock(), None, False
        if isinstance(simulation, HasAdjoint) and direct != []:
            with contextlib.suppress(NoDerivativesError):
                found = Adjoint().derivatives(simulation, x, seeds, direct)
            is_refused = found is None
        found = found or Derivatives(simulation.run(x, seeds), {}, [])
        baseline = Baseline(outputs := found.outputs, work_clock() - started)
        asked = asked_of(outputs, names, used)
        jumping = set(asked) if is_refused else _jumping(simulation, x, asked, seeds, baseline)
        jacobians, measured, warnings = dict(found.jacobians), dict(found.measured), []
        if short := [name for name in asked if name not in jumping and name not in jacobians]:
            jacobians |= Differences().derivatives(simulation, x, seeds, short).jacobians
        for name in (name for name in asked if name not in jumping and len(seeds) > 1):
            values, rows = outputs[name], jacobians[name]
            response = Response(simulation, x, seeds, weighted_sum({name: 1.0}), baseline)
            if values.ndim == 1 and _is_wrong(response, values, rows):
                jumping.add(name)
            elif (unseen := _unseen(response, values, rows)).any():
                measured[name] = rows.mean(axis=0), standard_error(rows) + unseen
        if rest := [name for name in asked if name in jumping]:
            measuring = self._measuring(simulation)
            # Differences along each parameter serve all outputs at once, and give real samples.
            if isinstance(measuring, Corrected) and can_guess(simulation):
                more = measuring.derivatives(simulation, x, seeds, rest)
            else:
                measuring, more = (
                    self._axes,
                    measured_derivatives(simulation, x, seeds, rest, baseline),
                )
            jacobians, measured = jacobians | more.jacobians, measured | dict(more.measured)
            warnings = more.warnings
            name = _both(simulation, measuring, jumping, asked)
        else:
            name = _per_seed(simulation).describe(simulation, asked)
        return Derivatives(outputs, jacobians, warnings, measured, name)

    def describe(self, simulation: Any, names: Names) -> str:
        direct, measuring = _per_seed(simulation), self._measuring(simulation)
        if _must_measure(simulation, names):
            return measuring.describe(simulation, names)
        if not _looks_for_jumps(simulation):
            return direct.describe(simulation, names)
        if (jumping := simulation.known_jumps()) is None:
            both = (own.describe(simulation, names) for own in (direct, measuring))
            return ", or for outputs that jump ".join(dict.fromkeys(both))
        if jumping := jumping if names is None else jumping.intersection(names):
            return _both(simulation, measuring, jumping, names)
        return direct.describe(simulation, names)

    def cost(self, simulation: Any, names: Names) -> int:
        is_known = _is_known_to_jump(simulation, names)
        chosen = self._measuring(simulation) if is_known else _per_seed(simulation)
        return chosen.cost(simulation, names)

    def measured(
        self,
        simulation: Any,
        x: Floats,
        names: Collection[str],
        seeds: Sequence[int],
        baseline: Baseline | None = None,
    ) -> set[str]:
        if not isinstance(simulation, HasAdjoint):
            return set(names)
        return _jumping(simulation, x, names, seeds, baseline)

    def for_simulation(self, simulation: Any) -> Self:
        return replace(self)

    def _measuring(self, simulation: Any) -> Estimator:
        return self._axes if measuring_name(simulation) == "differences" else Corrected()


class _Watchful(Measurement):
    """It averages each run's own derivative, until a batch of runs shows that to be wrong."""

    def __init__(
        self, measuring: Estimator, simulation: Any, x: Floats, seeds: range, cotangent: Cotangent
    ) -> None:
        self._measuring, self._simulation, self._x = measuring, simulation, x
        self._seeds, self._cotangent, self._other_runs = seeds, cotangent, 0
        self._mean: Mean | None = None
        if not _must_measure(simulation, cotangent):
            self._mean = Mean(_per_seed(simulation), simulation, x, seeds, cotangent)
        self._current: Measurement | None = self._mean
        self._unseen, self._hidden = np.full(len(x), np.inf), np.zeros(len(x))
        self._first_row: Floats | None = None
        self._is_alike = np.full(len(x), True)

    @property
    def name(self) -> str:
        planned = self._measuring.describe(self._simulation, self._cotangent)
        return self._current.name if self._current else planned

    @property
    def runs(self) -> int:
        return self._other_runs + (self._current.runs if self._current else 0)

    @property
    def warnings(self) -> list[str]:
        return self._current.warnings if self._current else []

    def extend(self, runs: int, to_come: int = 0) -> None:
        simulation, end = self._simulation, self.runs + runs
        # A search for jumps would leave a small budget no runs to measure with.
        is_small = not self.runs and runs + to_come < 2 * _RUNS_OF_A_SURVEY
        if is_small and _looks_for_jumps(simulation) and simulation.finds_all_jumps:
            self._mean = self._current = None
        # A function has no adjoint, so with many parameters one seed's differences take long.
        if self._mean and not self.runs and runs + to_come < MIN_SEEDS * self._mean.cost:
            self._mean = self._current = None
        while mean := self._mean:
            # The first batch is always tested, so it leaves the runs for that.
            survey = _RUNS_OF_A_SURVEY + int(_SHARE_OF_A_SURVEY * end) - to_come
            tests = MAX_RUNS_TO_CHECK + max(survey, 0) * _looks_for_jumps(simulation)
            room = (end - self.runs - min(tests, end // 2) * (not mean.count)) // mean.cost
            most = max(_MAX_VALUES_PER_BATCH // len(self._x), 1)
            if (count := min(room, max(mean.count, _FIRST_SEEDS), most)) < 1:
                return
            seeds, before = self._seeds[mean.count :][:count], extra_runs(simulation)
            # A test that has not failed on half of the seeds is not worth the last few runs.
            spare = end - self.runs - count * mean.cost
            checks = spare >= MAX_RUNS_TO_CHECK
            surveys = spare + to_come >= _RUNS_OF_A_SURVEY + _SHARE_OF_A_SURVEY * (end - spare)
            baseline, values, rows, runs = _look(
                simulation, self._x, seeds, self._cotangent, checks, surveys or not mean.count
            )
            self._other_runs += runs + extra_runs(simulation) - before
            if rows is None:
                self._other_runs += mean.runs
                self._mean = self._current = None
            else:
                mean.add(rows)
                self._other_runs -= count * mean.cost
                read = weighted_sum(self._cotangent)
                response = Response(simulation, self._x, seeds, read, baseline)
                self._look_for_rare_paths(response, values, rows, end - self.runs)
        if not self._current:
            before, seeds = extra_runs(simulation), self._seeds[len(self._seeds) // 2 :]
            self._current = _begun(self._measuring, simulation, self._x, seeds, self._cotangent)
            self._other_runs += extra_runs(simulation) - before
        self._current.extend(max(end - self.runs, 0), to_come)

    def _look_for_rare_paths(
        self, response: Response, values: Floats, rows: Floats, runs: int
    ) -> None:
        unseen = len(rows) * unseen_error(values, rows, response.sizes)
        self._unseen = np.minimum(self._unseen, unseen)
        self._first_row = rows[0] if self._first_row is None else self._first_row
        self._is_alike &= are_alike(np.vstack([self._first_row, rows]))
        if self._is_alike.any():
            self._hidden = np.maximum(self._hidden, hidden_slopes(response, rows, runs))
            self._other_runs += response.runs

    def result(self) -> tuple[Floats, Floats]:
        if not self._current:
            return np.zeros(len(self._x)), self._unseen + np.inf
        mean, stderr = self._current.result()
        unseen = np.maximum(self._unseen, self._is_alike * self._hidden)
        return mean, stderr + (unseen / max(self._mean.count, 1) if self._mean else 0.0)

    def error(self) -> float:
        return self._current.error() if self._current and not self._mean else super().error()


def measuring_name(simulation: Any) -> str:
    """Return the name of the estimator that suits a gradient which must be measured."""
    return "differences" if movable_count(simulation.parameters) <= _MAX_AXES else "corrected"


def _per_seed(simulation: Any) -> Estimator:
    return Adjoint() if isinstance(simulation, HasAdjoint) else Differences()


def _must_measure(simulation: Any, names: Names) -> bool:
    """Return whether it is known, without a run, that each run's own derivative is no use."""
    has_adjoint = isinstance(simulation, HasAdjoint)
    if not width_of(simulation.parameters):
        return False
    if adjoint_fault(simulation):
        return True
    # In another mode the adjoint is what was asked for.
    minds = isinstance(simulation, HasDependence) and (
        mode_of(simulation) == exact or not has_adjoint
    )
    if minds and simulation.dependence(names).decision:
        return True
    return not (has_adjoint or isinstance(simulation, HasStep))


def _looks_for_jumps(simulation: Any) -> bool:
    """A straight-through run is meant to jump, and has its own derivative for that."""
    return isinstance(simulation, FindsJumps) and mode_of(simulation).name != "straight_through"


def _is_known_to_jump(simulation: Any, names: Names) -> bool:
    jumping = simulation.known_jumps() if _looks_for_jumps(simulation) else None
    if jumping and (names is None or not jumping.isdisjoint(names)):
        return True
    return _must_measure(simulation, names)


def _jumping(
    simulation: Any,
    x: Floats,
    names: Collection[str],
    seeds: Sequence[int],
    baseline: Baseline | None,
) -> set[str]:
    known = {name for name in names if _must_measure(simulation, [name])}
    if (rest := [name for name in names if name not in known]) and _looks_for_jumps(simulation):
        return known | set(simulation.find_jumps(x, rest, seeds, baseline))
    return known


def _look(
    simulation: Any,
    x: ArrayLike,
    seeds: Sequence[int],
    cotangent: Cotangent,
    checks: bool,
    surveys: bool = True,
) -> _Look:
    point, started = as_rows(x, width_of(simulation.parameters), len(seeds))[0], work_clock()
    found, has_adjoint = None, isinstance(simulation, HasAdjoint)
    if has_adjoint:
        with contextlib.suppress(NoDerivativesError):
            found = Adjoint().vjp(simulation, x, seeds, cotangent)
    outputs, rows = found or (simulation.run(x, seeds), None)
    baseline, read = Baseline(outputs, work_clock() - started), weighted_sum(cotangent, len(seeds))
    values = read(outputs, np.arange(len(seeds)))[:, 0, 0]
    runs = len(seeds) * _per_seed(simulation).cost(simulation, cotangent)
    if has_adjoint and not found:
        return _Look(baseline, values, None, len(seeds))
    if surveys and _jumping(simulation, point, list(cotangent), seeds, baseline):
        return _Look(baseline, values, None, len(seeds) if rows is None else runs)
    if rows is None:
        rows = Differences().vjp(simulation, x, seeds, cotangent, baseline)[1]
    if not checks or np.ndim(x) > 1:
        return _Look(baseline, values, rows, runs)
    response = Response(simulation, point, seeds, read, baseline)
    # A search for jumps may have missed a rare one that is all there is.
    is_flat = not rows.any() and _looks_for_jumps(simulation) and simulation.finds_all_jumps
    is_wrong = (is_flat and len(point) > 0) or _is_wrong(response, values, rows)
    return _Look(baseline, values, None if is_wrong else rows, runs + response.runs)


def _unseen(response: Response, values: Floats, rows: Floats) -> Floats:
    unseen = unseen_error(values, rows, response.sizes)
    if values.ndim > 1:
        return unseen
    return np.maximum(unseen, hidden_slopes(response, rows) / len(rows))


def _is_wrong(response: Response, values: Floats, rows: Floats) -> bool:
    """A mode that was asked for is obeyed, whatever its derivatives do."""
    simulation = response.simulation
    if not isinstance(simulation, HasAdjoint):
        return is_bent(response, values, rows, simulation.difference_steps(response.x[None])[0])
    return mode_of(simulation) == exact and explodes(response, values, rows)


def _has_scores(simulation: Any, x: Floats, names: Collection[str]) -> bool:
    is_worth = isinstance(simulation, HasScores) and len(x) >= _MIN_FOR_SCORES
    return is_worth and LikelihoodRatio().applies(simulation, x, list(names))


def _begun(
    measuring: Estimator, simulation: Any, x: Floats, seeds: range, cotangent: Cotangent
) -> Measurement:
    differences = measuring.begin(simulation, x, seeds, cotangent)
    if not _has_scores(simulation, x, cotangent):
        return differences
    others = seeds[len(seeds) // 2 :]
    return Blend(differences, LikelihoodRatio().begin(simulation, x, others, cotangent))


def _both(simulation: Any, measuring: Estimator, jumping: set[str], names: Names) -> str:
    """Say which outputs are measured, unless all are."""
    listed = {name.removesuffix(BATCHES) for name in jumping}
    how = measuring.describe(simulation, jumping)
    direct = _per_seed(simulation).describe(simulation, names)
    if how == direct or (names is not None and listed >= {k.removesuffix(BATCHES) for k in names}):
        return how
    return f"{how} for {', '.join(sorted(listed))}, and else {direct}"
