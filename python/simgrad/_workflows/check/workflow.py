"""`check`: runs the tests, and says what to do."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from simgrad._base.errors import InputError, check_positive, check_whole
from simgrad._base.progress import Progress, reporting
from simgrad._base.seeds import Purpose, generator_for, seeds_for
from simgrad._base.statistics import finite_interval
from simgrad._gradients.adjoint import Adjoint
from simgrad._gradients.auto import Auto
from simgrad._optim.cluster import distribute
from simgrad._protocol.abilities import FindsJumps
from simgrad._protocol.adapter import AnyModel
from simgrad._protocol.estimator import Gradient, estimator_of, using
from simgrad._protocol.modes import Mode, exact, smooth, straight_through
from simgrad._protocol.objective import Objective
from simgrad._protocol.problem import as_point, as_problem, explain_nan
from simgrad._protocol.simulation import ModalSimulation, twin_of
from simgrad._workflows.check.agreement import Agreement, Direction, agreement, measure
from simgrad._workflows.check.blind import blind_parameters
from simgrad._workflows.check.horizon import explodes, horizons
from simgrad._workflows.check.probe import Probe
from simgrad._workflows.check.result import Check, Smoothing

_MAX_AXES = 6
_RANDOM_DIRECTIONS = 2
_PILOT_REPLICATIONS = 10
_MAX_GRADIENT_VALUES = 200_000_000
_FAIR_SMOOTHING_PERCENT = 5.0


def check(
    problem: AnyModel,
    x: ArrayLike | Mapping[str, ArrayLike] | None = None,
    *,
    replications: int = 64,
    slopes: Sequence[float] = (2.0, 8.0, 32.0, 128.0),
    step: float = 0.05,
    seed: int = 0,
    progress: Progress | bool = True,
    executor: Any = None,
    minimize: str | Objective | None = None,
    maximize: str | Objective | None = None,
    gradient: Gradient | None = None,
) -> Check:
    """Say whether a gradient can be trusted, and in which mode, by differences of the exact model.

    Args:
        problem: A `Problem`, or any model that it takes.
        x: The parameters, all in one vector or some by name. The default is the start.
        replications: How many common seeds each figure is from.
        slopes: `smooth` and `straight_through` are tried at each, beside the problem's own mode.
        step: How far a difference moves each parameter, as a share of its scale.
        seed: Calls with one seed have common random numbers.
        progress: Whether to draw a bar, or a function of the stage and the share that is done.
        executor: A `Client` of Dask, whose workers then take the runs.
        minimize: The objective, if it is not the model's own. See `Problem`.
        maximize: The same, to be maximised.
        gradient: The estimator to check, or its name. The default is the model's own.
    """
    problem = as_problem(problem, x, minimize=minimize, maximize=maximize, gradient=gradient)
    point = as_point(problem, x)
    if not len(point):
        raise InputError("the problem has no parameters, and so no gradient.")
    check_whole("replications", replications, 4, _MAX_GRADIENT_VALUES // len(point))
    check_positive("step", step)
    if not np.all((problem.low <= point) & (point <= problem.high)):
        raise InputError("the parameters to check must be within their bounds.")
    simulation = problem.simulation
    if isinstance(simulation, FindsJumps) and isinstance(estimator_of(simulation), Auto):
        # Differences would only agree with themselves.
        problem = twin_of(problem, simulation=using(simulation, Adjoint()))
    probe = Probe(problem, point, seeds_for(Purpose.CHECK, seed, replications), step)
    with distribute.using(executor), reporting(progress) as tell:
        return _check(probe, slopes, seed, tell)


def _check(probe: Probe, slopes: Sequence[float], seed: int, tell: Progress) -> Check:
    tell("Differences of the exact model", 0.0)
    values = probe.values(probe.x)
    if np.sum(~np.isnan(values)) < 2:
        explain_nan(probe.problem, probe.x, probe.seeds[int(np.argmax(np.isnan(values)))])
        raise InputError("nearly every run gives NaN or infinity.\nCorrect the model first.")
    random = generator_for(Purpose.CHECK, seed)
    modes, findings = _modes_to_try(probe, slopes)
    directions = _directions(probe, modes, random)

    own_values, own_gradients = probe.gradients(modes[0])
    agreements, smoothing = [], []
    for number, mode in enumerate(modes):
        tell("Gradients", (number + 2) / (len(modes) + 4))
        smoothed, gradients = probe.gradients(mode) if number else (own_values, own_gradients)
        agreements.append(agreement(mode, gradients, directions))
        if mode is not None and mode.name == "smooth":
            error, size = finite_interval(smoothed - values), abs(float(np.nanmean(values)))
            smoothing.append(
                Smoothing(mode.slope, error, 100 * error.mean / size if size else np.nan)
            )

    tell("Zero and exploding gradients", 1 - 2 / (len(modes) + 4))
    blind, untested = blind_parameters(probe, values, own_gradients, random)
    lengths = horizons(probe, modes[0], own_gradients, directions)
    best = min(agreements, key=_badness)
    own = probe.problem if modes[0] is None else probe.problem.with_mode(modes[0])
    result = Check(
        estimator=own.simulation.estimator,
        mode=modes[0],
        verdict=agreements[0].verdict,
        recommended=best.mode,
        findings=(),
        replications=len(values),
        value=finite_interval(values),
        smoothing=tuple(sorted(smoothing, key=lambda entry: entry.slope)),
        gradients=tuple(agreements),
        blind=tuple(blind),
        horizons=tuple(lengths),
        explodes=explodes(lengths, len(probe.x)),
    )
    if failed := int(np.sum(np.isnan(values + own_values + own_gradients.sum(axis=1)))):
        findings.append(f"{failed} of {len(values)} runs or their gradients gave NaN or infinity.")
    return replace(result, findings=(*findings, *_faults(result, untested), _advice(best)))


def _modes_to_try(probe: Probe, slopes: Sequence[float]) -> tuple[list[Mode | None], list[str]]:
    """Return the modes, of which the first gets the verdict, and findings about them."""
    simulation = probe.problem.simulation
    if not isinstance(simulation, ModalSimulation):
        return [None], []
    own = simulation.mode
    modes = [
        own,
        exact,
        *(smooth(s, own.threshold) for s in slopes),
        *map(straight_through, slopes),
    ]
    findings = []
    try:
        Probe(probe.problem, probe.x, probe.seeds[:1], probe.step).gradients(exact)
    except ValueError:  # The model refuses, as its gradient would be zero.
        if own == exact:
            modes[0] = smooth()
            findings.append(f"The exact mode has no gradient, so {modes[0]} was judged.")
        modes = [mode for mode in modes if mode != exact]
    return list(dict.fromkeys(modes)), findings


def _directions(
    probe: Probe, modes: Sequence[Mode | None], random: np.random.Generator
) -> list[Direction]:
    """Take each parameter if there are few, and else a search's directions and random ones."""
    count = len(probe.x)
    if count <= _MAX_AXES:
        return [measure(probe, probe.labels[i], np.eye(count)[i]) for i in range(count)]
    # Other seeds, or a gradient's noise would count as its slope.
    seeds = range(probe.seeds.stop, probe.seeds.stop + _PILOT_REPLICATIONS)
    pilot = Probe(probe.problem, probe.x, seeds, probe.step)
    softest = min(modes, key=lambda mode: np.inf if mode is None else mode.slope)
    vectors = {
        f"the gradient's signs{f' in {mode}' if mode else ''}": np.sign(
            np.nansum(pilot.gradients(mode)[1], axis=0)
        )
        for mode in dict.fromkeys([modes[0], softest])
    }
    for number in range(_RANDOM_DIRECTIONS):
        vectors[f"random signs {number + 1}"] = random.choice([-1.0, 1.0], count)
    return [measure(probe, name, vector) for name, vector in vectors.items()]


def _badness(entry: Agreement) -> tuple[bool, float]:
    return entry.verdict == "disagrees", float(np.nan_to_num(entry.error_percent, nan=np.inf))


def _faults(result: Check, untested: int) -> list[str]:
    found = []
    wrong = [s for s in result.gradients[0].slopes if s.verdict == "disagrees"]
    found += [
        f"Along {s.direction} the gradient is {s.gradient}, but the exact model changes by "
        f"{s.differences}."
        for s in wrong
    ]
    if result.verdict == "unclear":
        found.append(
            "Noise or curvature hides the answer. Use more replications, or a smaller step."
        )
    if result.blind:
        found.append(f"The gradient is zero for {', '.join(result.blind)}, though they matter.")
    if "pathwise" in result.estimator and all(g.verdict == "disagrees" for g in result.gradients):
        found.append(
            "A pathwise gradient misses what jumps at an `if`. Write a count, or a choice between "
            "two values, with sg.where, which a smooth mode can weigh. Else an event model takes "
            "differences for it by default, which are right but cost two runs per parameter."
        )
    if untested:
        found.append(f"{untested:,} more parameters have a zero gradient, and were not tested.")
    if result.explodes:
        found.append(
            "The gradient explodes: it grows far beyond any real effect. Use a lower slope, a "
            "shorter run, or a method without gradients."
        )
    if result.mode is not None and result.mode.name == "smooth":
        own = next(entry for entry in result.smoothing if entry.slope == result.mode.slope)
        if abs(own.error_percent) > _FAIR_SMOOTHING_PERCENT and own.error.low * own.error.high > 0:
            found.append(f"Smoothing moves the objective by {own.error_percent:.3g}%.")
    return found


def _advice(best: Agreement) -> str:
    if best.verdict != "disagrees":
        return f"Recommended: {best.mode or 'this gradient'}."
    leading = max(best.slopes, key=lambda slope: abs(slope.differences.mean))
    closest = f"{best.mode} comes closest" if best.mode else "This one is all there is"
    if leading.gradient.mean * leading.differences.mean > 0 and best.error_percent < 100:
        return (
            f"No gradient agrees. {closest}, and points the right way: it may steer a search, but "
            "do not report it."
        )
    return f"No gradient agrees. {closest}, but a method without gradients, such as cma, is safer."
