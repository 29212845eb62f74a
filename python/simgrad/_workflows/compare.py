"""`compare`: paired differences between scenarios, on the exact model and on common seeds."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from simgrad._backends.traced.array import lift
from simgrad._base.arrays import Floats
from simgrad._base.errors import InputError, check_whole
from simgrad._base.files import as_json
from simgrad._base.seeds import Purpose, seeds_for
from simgrad._base.statistics import Interval, interval
from simgrad._optim.cluster import distribute
from simgrad._protocol.modes import exact
from simgrad._protocol.parameters import labels_of
from simgrad._protocol.problem import Problem, as_point, named_parameters, scalar_output
from simgrad._protocol.simulation import MAX_REPLICATIONS, Outputs
from simgrad._report.text import table
from simgrad._workflows.calibrate.fit import Fit
from simgrad._workflows.solution import Solution

Change = Callable[[dict[str, Floats]], Mapping[str, ArrayLike]]
Scenario = Problem | Solution | Mapping[str, ArrayLike] | ArrayLike | Change

_MAX_RUNS_TO_TRY_OBJECTIVES = 100


@dataclass(frozen=True, repr=False)
class Comparison:
    """Means and, for all but the `baseline`, differences from it, with 95% intervals.

    A seed on which any scenario failed is left out of all, and counted in `failed_seeds`.
    """

    output: str
    baseline: str
    replications: int
    failed_seeds: int
    means: Mapping[str, Interval]
    differences: Mapping[str, Interval]

    def __repr__(self) -> str:
        rows = [("scenario", self.output, f"minus {self.baseline}")]
        rows += [(k, str(v), str(self.differences.get(k, ""))) for k, v in self.means.items()]
        failed = f" {self.failed_seeds} more gave NaN or infinity." if self.failed_seeds else ""
        return f"{table(rows)}\n95% intervals, from {self.replications} common seeds.{failed}"

    def to_dict(self) -> dict[str, Any]:
        return dict(as_json(self))


def compare(
    scenarios: Mapping[str, Scenario],
    problem: Problem | None = None,
    *,
    fit: Fit | None = None,
    region: str | None = None,
    output: str | None = None,
    replications: int = 100,
    seed: int = 0,
    executor: Any = None,
) -> Comparison:
    """Compare each scenario with the first, on `output`, which by default is the objective.

    A scenario is a `Problem` at its start, a `Solution`, or parameters of `problem`: a vector, or
    some of them by name.

    With a `fit`, each replication takes a member of its ensemble, and the intervals hold 95% of the
    members, not of the mean. A scenario may then be a function that takes a member's parameters by
    name, and gives those to change. Without a problem, the fit's own model is run. Parameters that
    the fit held fixed keep those values.
    """
    if not isinstance(scenarios, Mapping) or len(scenarios) < 2:
        raise InputError('give two or more scenarios by name, as in {"today": ..., "new": ...}.')
    check_whole("replications", replications, 2, MAX_REPLICATIONS)
    if fit is None:
        points = {name: _point(name, scenario, problem) for name, scenario in scenarios.items()}
    else:
        points = _members(scenarios, problem, fit, region, output, replications)
    summary = interval if fit is None else _spread
    for name, (own, x) in points.items():
        _check_bounds(name, own, x)
    problems = {name: own for name, (own, _) in points.items()}
    aims = sorted({f"{own.sense} {own.objective}" for own in problems.values()})
    if output is None and len(aims) > 1:
        raise InputError(f"the objectives differ: {', '.join(aims)}.\nName one as output=.")
    seeds = seeds_for(Purpose.COMPARE, seed, replications)
    first, columns = next(iter(problems)), []
    with distribute.using(executor):
        for name, (own, x) in points.items():
            outputs = distribute.run(own.with_mode(exact).simulation, x, seeds)
            if output is None and not _have_one_objective(problems[first], own, outputs):
                raise InputError(
                    f'the objectives differ: "{first}" and "{name}" each define their own.\n'
                    "Give both the same one, or name an output of both as output=."
                )
            columns.append(scalar_output(outputs, output or own.objective))
    values, output = np.array(columns), output or problems[first].objective
    sound = np.isfinite(values).all(axis=0)
    if sound.sum() < 2:
        worst = list(points)[np.argmin(np.isfinite(values).sum(axis=1))]
        raise InputError(f'scenario "{worst}" gives NaN or infinity on nearly all seeds.')
    rows = dict(zip(points, values[:, sound], strict=True))
    baseline, *others = rows
    return Comparison(
        output,
        baseline,
        int(sound.sum()),
        int((~sound).sum()),
        {name: summary(row) for name, row in rows.items()},
        {name: summary(rows[name] - rows[baseline]) for name in others},
    )


def _check_bounds(name: str, problem: Problem, x: Floats) -> None:
    """`x` may have rows."""
    rows = np.atleast_2d(x)
    for row, i in np.argwhere((rows < problem.low) | (rows > problem.high))[:1]:
        raise InputError(
            f'scenario "{name}" has {labels_of(problem.simulation.parameters)[i]} = '
            f"{rows[row, i]:g}, outside its bounds of {problem.low[i]:g} to {problem.high[i]:g}.\n"
            "Keep it within them, or widen them in the model."
        )


def _have_one_objective(first: Problem, other: Problem, outputs: Outputs) -> bool:
    """Objectives of one name may be defined differently. Functions are tried on `outputs`."""
    a, b = (getattr(own.simulation, "_objective_definition", None) for own in (first, other))
    if a is b or not (callable(a) and callable(b)):
        return bool(a == b)
    count = min(len(outputs[other.objective]), _MAX_RUNS_TO_TRY_OBJECTIVES)
    runs = [{name: lift(rows[i]) for name, rows in outputs.items()} for i in range(count)]
    try:
        found = [[np.asarray(lift(function(run))) for run in runs] for function in (a, b)]
    except (InputError, LookupError):  # It uses a parameter, or an output that this model lacks.
        traced: list[Any] = [first.simulation, other.simulation]
        return bool(traced[0]._objective_fingerprint().matches(traced[1]._objective_fingerprint()))
    return np.allclose(found[0], found[1], 1e-9, 0, equal_nan=True)


def _spread(samples: Floats) -> Interval:
    low, high = np.quantile(samples, [0.025, 0.975])
    return Interval(float(samples.mean()), float(low), float(high))


def _members(
    scenarios: Mapping[str, Scenario],
    problem: Problem | None,
    fit: Fit,
    region: str | None,
    output: str | None,
    count: int,
) -> dict[str, tuple[Problem, Floats]]:
    """Each scenario's parameters have a row per replication."""
    region = next(iter(fit.draws)) if region is None and len(fit.draws) == 1 else region
    if region is None or region not in fit.draws:
        raise InputError(f"name one of the fit's regions as region=: {', '.join(fit.draws)}.")
    if problem is None and region in fit.simulations:
        if output is None and not all(isinstance(s, Problem) for s in scenarios.values()):
            raise InputError("name one of the model's summaries as output=.")
        problem = Problem(fit.simulations[region], minimize=output or "none")
    draws, points = fit.draws[region], {}
    fitted = {name.rpartition("/")[2].partition("[")[0] for name in fit.parameters}
    held = {name: rows[0] for name, rows in draws.items() if name not in fitted}
    problems = {
        name: _point(name, {} if callable(scenario) else scenario, problem)[0]
        for name, scenario in scenarios.items()
    }
    starts = {name: named_parameters(own, own.start) for name, own in problems.items()}
    usual = named_parameters(problem, problem.start) if problem else _usual_starts(starts, held)
    for name, scenario in scenarios.items():
        own, start = problems[name], starts[name]
        if fitted.isdisjoint(start):
            raise InputError(
                f'scenario "{name}" has none of the fit\'s parameters: {", ".join(draws)}.\n'
                "Give a problem of the model that was fitted."
            )
        # A problem that sets a fixed parameter to a value of its own keeps that value.
        taken = [
            key
            for key in start.keys() & draws.keys()
            if key in fitted or np.array_equal(start[key], usual.get(key, start[key]))
        ]
        members = (start | {k: draws[k][i % len(draws[k])] for k in taken} for i in range(count))
        points[name] = own, np.array([_changed(name, scenario, own, m) for m in members])
    return points


def _usual_starts(starts: Mapping[str, Outputs], held: Outputs) -> Outputs:
    """With no problem to tell which value is the model's own, the scenarios must leave no doubt."""
    usual = {}
    for name, value in held.items():
        own = [start[name] for start in starts.values() if name in start]
        if all(np.array_equal(other, own[0]) for other in own):
            continue
        if not any(np.array_equal(other, value) for other in own):
            raise InputError(
                f'the scenarios differ in "{name}", which the fit held fixed.\n'
                "Pass the problem= that was fitted, so that it is clear which of them change it."
            )
        usual[name] = value
    return usual


def _changed(name: str, scenario: Scenario, problem: Problem, member: Outputs) -> Floats:
    if isinstance(scenario, Problem) or scenario is None:
        return as_point(problem, member)
    changes = scenario.parameters if isinstance(scenario, Solution) else scenario
    if callable(changes):
        # It gets copies, as it may edit them.
        changes = changes({key: values.copy() for key, values in member.items()})
    if changes is None:
        raise InputError(
            f'scenario "{name}" is a function that returns nothing.\n'
            'Return the parameters to change, as in {"beta": p["beta"] / 2}.'
        )
    return as_point(problem, {**member, **changes} if isinstance(changes, Mapping) else changes)


def _point(name: str, scenario: Scenario, problem: Problem | None) -> tuple[Problem, Floats]:
    if isinstance(scenario, Problem):
        return scenario, scenario.start
    if callable(scenario):
        raise InputError(f'scenario "{name}" is a function.\nPass the fit= that it changes.')
    if isinstance(scenario, Solution):
        problem, scenario = problem or scenario.problem, scenario.parameters
    if problem is None:
        raise InputError(f'scenario "{name}" holds only parameters.\nPass their problem=.')
    return problem, as_point(problem, scenario)
