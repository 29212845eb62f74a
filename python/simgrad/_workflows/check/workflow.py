"""`check`: judges several gradients against a measured one, and says which to use."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from simgrad._base.arrays import Floats
from simgrad._base.errors import InputError, check_whole
from simgrad._base.progress import Progress, part_of, reporting
from simgrad._base.seeds import Purpose, seeds_for
from simgrad._base.statistics import finite_interval
from simgrad._gradients.auto import Auto, measuring_name
from simgrad._gradients.differences import MeasuredDifferences
from simgrad._optim.cluster import distribute
from simgrad._protocol.abilities import FindsJumps, HasDependence, in_mode, mode_of
from simgrad._protocol.adapter import AnyModel, as_simulation
from simgrad._protocol.estimator import Gradient, HasEstimator, estimator_of
from simgrad._protocol.modes import Mode, exact, smooth, straight_through
from simgrad._protocol.objective import Objective
from simgrad._protocol.problem import Problem, as_problem, explain_nan
from simgrad._protocol.simulation import ModalSimulation, scalar_output, twin_of
from simgrad._workflows.check.adjoint import Faults, faults_of
from simgrad._workflows.check.agreement import TOLERANCE, Agreement, Reference, judged
from simgrad._workflows.check.result import Check, Smoothing
from simgrad._workflows.gradient import checked_point, measure

# The reference takes this many runs for each replication and parameter, within these limits.
_RUNS_PER_PARAMETER, _MAX_RUNS_PER_REPLICATION, _MIN_RUNS = 8, 45, 600
_MAX_GRADIENT_VALUES = 200_000_000
_FAIR_SMOOTHING_PERCENT = 5.0
# Another gradient is recommended only if the judged one has this many times its error.
_WORTH_A_CHANGE = 1.2


class _Candidate(NamedTuple):
    """A `gradient` of None is the problem's own."""

    mode: Mode | None
    gradient: str | None


def check(
    problem: AnyModel,
    x: ArrayLike | Mapping[str, ArrayLike] | None = None,
    *,
    replications: int = 64,
    slopes: Sequence[float] = (2.0, 8.0, 32.0, 128.0),
    seed: int = 0,
    progress: Progress | bool = True,
    executor: Any = None,
    minimize: str | Objective | None = None,
    maximize: str | Objective | None = None,
    gradient: Gradient | None = None,
) -> Check:
    """Say whether a gradient can be trusted, and which one has the least error.

    Args:
        problem: A `Problem`, or any model that it takes.
        x: The parameters, all in one vector or some by name. The default is the start.
        replications: How many seeds each gradient gets, as in `value_and_grad`.
        slopes: The adjoints of `smooth` and `straight_through` runs are also tried, at each.
        seed: Calls with one seed have common random numbers.
        progress: Whether to draw a bar, or a function of the stage and the share that is done.
        executor: A `Client` of Dask, whose workers then take the runs.
        minimize: The objective, if it is not the model's own. See `Problem`.
        maximize: The same, to be maximised.
        gradient: The estimator to check, or its name. The default is the model's own.
    """
    problem = as_problem(problem, x, minimize=minimize, maximize=maximize, gradient=gradient)
    point = checked_point(problem, x)
    check_whole("replications", replications, 4, _MAX_GRADIENT_VALUES // len(point))
    candidates = _candidates(problem.simulation, slopes)
    with distribute.using(executor), reporting(progress) as tell:
        return _check(problem, point, candidates, replications, seed, tell)


def _check(
    problem: Problem,
    x: Floats,
    candidates: Sequence[_Candidate],
    replications: int,
    seed: int,
    tell: Progress,
) -> Check:
    every = seeds_for(Purpose.CHECK, seed, 2**40)
    values = _values(problem, exact, x, every[:replications])
    if (is_finite := np.isfinite(values)).sum() < 2:
        explain_nan(problem, x, every[int(np.argmin(is_finite))])
        raise InputError("nearly every run gives NaN or infinity.\nCorrect the model first.")
    seeds, values = [every[i] for i in np.flatnonzero(is_finite)], values[is_finite]
    reference = _reference(
        problem,
        x,
        every[replications:],
        replications,
        part_of(tell, "Differences of the exact model", 0, 2),
    )

    agreements, smoothing = [], {}
    for number, candidate in enumerate(candidates):
        tell("Gradients", (1 + number / len(candidates)) / 2)
        try:
            agreements.append(_agreement(problem, candidate, x, seeds, reference))
        except InputError:
            if not number:
                raise
            continue  # The model has no such mode, or no adjoint in it.
        if (mode := candidate.mode) and mode.name == "smooth":
            error, size = (
                finite_interval(_values(problem, mode, x, seeds) - values),
                abs(values.mean()),
            )
            share = 100 * error.mean / float(size) if size else np.nan
            smoothing[mode.slope] = Smoothing(mode.slope, error, share)

    simulation = distribute.over(_with(problem.simulation, None))
    faults = faults_of(simulation, problem.objective, x, seeds, reference)
    own, best = agreements[0], min(agreements, key=lambda entry: entry.error_percent)
    # The reference cannot tell apart errors that are no larger than its own.
    fair = max(
        _WORTH_A_CHANGE * best.error_percent, 200 * reference.error * (own.verdict == "agrees")
    )
    if own.error_percent <= fair and own.verdict == best.verdict:
        best = own
    is_measured = estimator_of(simulation).measured(simulation, x, [problem.objective], seeds)
    if own.verdict == "agrees" and faults.blind and not is_measured:
        agreements[0] = own = replace(own, verdict="disagrees")
    findings = [*_findings(own, faults, smoothing, reference), _advice(own, best)]
    if failed := replications - len(seeds):
        findings.insert(0, f"{failed} of {replications} runs gave NaN or infinity.")
    return Check(
        estimator=own.estimator,
        mode=own.mode,
        verdict=own.verdict,
        recommended=best.mode,
        findings=tuple(findings),
        replications=replications,
        value=finite_interval(values),
        reference_error_percent=100 * reference.error,
        smoothing=tuple(smoothing[slope] for slope in sorted(smoothing)),
        gradients=tuple(agreements),
        **faults._asdict(),
    )


def _candidates(simulation: Any, slopes: Sequence[float]) -> list[_Candidate]:
    """The first gets the verdict."""
    is_modal, mode = isinstance(simulation, ModalSimulation), mode_of(simulation)
    own, plain = (mode, exact) if is_modal else (None, None)
    found, is_auto = [_Candidate(own, None)], isinstance(estimator_of(simulation), Auto)
    # The default knows when to measure only if the model tells it of its decisions or jumps.
    if not isinstance(simulation, HasDependence | FindsJumps):
        found.append(_Candidate(plain, measuring_name(simulation)))
    elif not is_auto or mode != exact:
        found.append(_Candidate(plain, "auto"))
    others = [*(smooth(slope, mode.threshold) for slope in slopes), *map(straight_through, slopes)]
    others = [other for other in dict.fromkeys(others) if is_modal and other != mode]
    return found + [_Candidate(other, "adjoint") for other in others]


def _with(simulation: Any, gradient: Gradient | None) -> Any:
    """A simulation of the user's own gets an estimator, whose adjoint is its `vjp`."""
    if gradient is None and not isinstance(simulation, HasEstimator):
        gradient = "adjoint"
    return simulation if gradient is None else as_simulation(simulation, gradient=gradient)


def _values(problem: Problem, mode: Mode, x: Floats, seeds: Sequence[int]) -> Floats:
    outputs = distribute.over(in_mode(problem.simulation, mode)).run(x, seeds)
    return scalar_output(outputs, problem.objective)


def _reference(
    problem: Problem, x: Floats, seeds: range, replications: int, tell: Progress
) -> Reference:
    simulation, name = in_mode(problem.simulation, exact), measuring_name(problem.simulation)
    simulation = _with(simulation, MeasuredDifferences() if name == "differences" else name)
    runs = max(
        replications * min(_RUNS_PER_PARAMETER * len(x), _MAX_RUNS_PER_REPLICATION), _MIN_RUNS
    )
    found, used, is_interrupted = measure(
        twin_of(problem, simulation=simulation), x, seeds, runs, None, tell
    )
    if is_interrupted:
        raise KeyboardInterrupt
    return Reference(*found.result(), found.error(), used)


def _agreement(
    problem: Problem, candidate: _Candidate, x: Floats, seeds: Sequence[int], reference: Reference
) -> Agreement:
    simulation = _with(in_mode(problem.simulation, candidate.mode or exact), candidate.gradient)
    estimator = estimator_of(simulation)
    found = estimator.estimate(distribute.over(simulation), x, seeds, {problem.objective: 1.0})
    is_tested = isinstance(estimator, Auto) and isinstance(simulation, HasDependence | FindsJumps)
    is_unbiased = mode_of(simulation) == exact and (is_tested or found.error is not None)
    verdict, error = judged(found, reference, is_unbiased)
    return Agreement(candidate.mode, candidate.gradient, found.estimator, verdict, 100 * error)


def _findings(
    own: Agreement, faults: Faults, smoothing: Mapping[float, Smoothing], reference: Reference
) -> Iterator[str]:
    if own.verdict == "unclear":
        cause = "Noise or curvature hides" if reference.error > TOLERANCE / 2 else "Its noise hides"
        yield f"{cause} the answer, or the gradient is near zero. Use more replications."
    if faults.blind:
        yield f"Each run's own derivative is zero for {', '.join(faults.blind)}, which is wrong."
    if faults.explodes:
        yield "Each run's own derivative dwarfs any real change, as in a chaotic model."
    if own.mode is not None and own.mode.name == "smooth":
        moved = smoothing[own.mode.slope]
        if (
            abs(moved.error_percent) > _FAIR_SMOOTHING_PERCENT
            and moved.error.low * moved.error.high > 0
        ):
            yield f"Smoothing moves the objective by {moved.error_percent:.3g}%."


def _advice(own: Agreement, best: Agreement) -> str:
    arguments = [f"mode=sg.{best.mode}"] * (best.mode != own.mode)
    arguments += [f'gradient="{best.gradient}"'] * (best.gradient is not None)
    choice = ", ".join(arguments) or "this gradient"
    if best.verdict == "agrees":
        return f"Recommended: {choice}."
    return (
        f"None is trusted at this cost, and the least error was that of {choice}.\n"
        "With a tolerance, sg.gradient takes the runs that are needed."
    )
