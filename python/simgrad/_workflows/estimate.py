"""`estimate`: means of outputs and of their gradients, with variances and intervals."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from simgrad._base.arrays import Floats
from simgrad._base.errors import InputError, check_whole
from simgrad._base.files import as_json
from simgrad._base.seeds import Purpose, seeds_for
from simgrad._base.statistics import check_level, half_width, plus_minus
from simgrad._gradients.response import BATCHES
from simgrad._protocol.abilities import (
    FindsJumps,
    HasJacobian,
    HasMoments,
    NoticesChanges,
    cause_of_nan,
    in_mode,
    shapes_of,
)
from simgrad._protocol.adapter import AnyModel, as_simulation
from simgrad._protocol.estimator import Derivatives, Gradient, estimator_of
from simgrad._protocol.modes import Mode
from simgrad._protocol.parameters import labels_of, point_of
from simgrad._protocol.simulation import (
    Outputs,
    Shapes,
    Simulation,
    check_output_names,
)
from simgrad._report.text import table

_MAX_REPLICATIONS = 10**10
_MAX_KEPT_VALUES = 500_000_000
_MAX_PASSES = 1000
# A measured standard error already allows for the uncertainty of its own variance.
_MANY = 1000
_MAX_LINES_SHOWN = 40
# This is the correlation of neighbouring batch means, in standard errors of a correlation of zero.
_MAX_CORRELATION = 2.0


@dataclass(frozen=True, eq=False)
class Summary:
    """The mean of an array over replications, with its confidence interval.

    Attributes:
        mean: The mean of the samples.
        variance: The variance of one sample.
        stderr: The standard error of the mean.
        low: The lower end of Student's interval for the mean.
        high: Its upper end.
        samples: A row for each replication or batch, or None if they were not kept.
    """

    mean: Floats
    variance: Floats
    stderr: Floats
    low: Floats
    high: Floats
    samples: Floats | None


@dataclass(frozen=True, eq=False)
class OutputEstimate:
    """What is known of one output.

    Attributes:
        value: The output itself.
        gradient: It has the output's shape, and then an axis for the parameter vector.
    """

    value: Summary
    gradient: Summary


@dataclass(frozen=True, eq=False, repr=False)
class Estimates(Mapping[str, OutputEstimate]):
    """An `OutputEstimate` for each output, by name.

    Attributes:
        parameters: The name of each entry of a gradient.
        replications: How many runs were averaged.
        level: The confidence level of the intervals.
        estimator: How the gradients were estimated, in words.
        warnings: Reasons to distrust an estimate.
    """

    _outputs: Mapping[str, OutputEstimate]
    parameters: tuple[str, ...]
    replications: int
    level: float
    estimator: str
    warnings: tuple[str, ...]

    def __getitem__(self, name: str) -> OutputEstimate:
        return self._outputs[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._outputs)

    def __len__(self) -> int:
        return len(self._outputs)

    def to_dict(self) -> dict[str, Any]:
        """Return all but the samples, in a form that JSON can hold."""

        def listed(summary: Summary) -> dict[str, Any]:
            return {k: v.tolist() for k, v in vars(summary).items() if k != "samples"}

        found = {key: own for key, own in vars(self).items() if key != "_outputs"}
        found["outputs"] = {
            name: {"value": listed(own.value), "gradient": listed(own.gradient)}
            for name, own in self.items()
        }
        return dict(as_json(found))

    def __repr__(self) -> str:
        rows = [("output", "derivative by", f"mean, with its {self.level:.0%} interval")]
        for name, own in self.items():
            for place in np.ndindex(own.value.mean.shape):
                rows.append((f"{name}{list(place) or ''}", "", _shown(own.value, place)))
                labels = enumerate(self.parameters)
                rows += [("", label, _shown(own.gradient, (*place, j))) for j, label in labels]
        more = "\n..." * (len(rows) > _MAX_LINES_SHOWN)
        source = f"{self.replications:,} replications" if self.replications > 1 else "One long run"
        notes = [
            f"{source}. Gradient: {self.estimator}.",
            *(f"warning: {w}" for w in self.warnings),
        ]
        return "\n".join([table(rows[:_MAX_LINES_SHOWN]) + more, *notes])


def _shown(summary: Summary, place: tuple[int, ...]) -> str:
    return plus_minus(float(summary.mean[place]), float((summary.high - summary.mean)[place]))


def estimate(
    model: AnyModel,
    x: ArrayLike | Mapping[str, ArrayLike] | None = None,
    *,
    replications: int = 1000,
    outputs: Sequence[str] | None = None,
    mode: Mode | None = None,
    level: float = 0.95,
    seed: int = 0,
    keep: bool = True,
    gradient: Gradient | None = None,
) -> Estimates:
    """Estimate the means of a model's outputs and of their gradients, with confidence intervals.

    Args:
        model: Any model. See `sg.Problem`.
        x: The parameters, all in one vector or some by name. The default is the start.
        replications: How many runs to average. With one, a tally's samples are its batch means.
        outputs: The names of those to estimate. The default is all that have a gradient, but no
            arrays beside single numbers if each entry would take a pass of its own.
        mode: How a run takes its decisions, if the model has modes. The default is its own.
        level: The confidence level of the intervals.
        seed: Calls with one seed have common random numbers.
        keep: Whether to keep the `samples`. Without them, a built-in model needs little memory.
        gradient: An estimator or its name. The default is the model's own.
    """
    check_whole("replications", replications, 1, _MAX_REPLICATIONS)
    check_level(level)
    simulation = as_simulation(model, gradient=gradient, start=x)
    simulation = simulation if mode is None else in_mode(simulation, mode)
    if isinstance(simulation, NoticesChanges):
        simulation = simulation.as_it_is_now(None)
    point = point_of(simulation.parameters, x)
    seeds = seeds_for(Purpose.RUN, seed, replications)
    asked = [outputs] if isinstance(outputs, str) else outputs
    if replications == 1:
        found, warnings, used = _from_batches(simulation, point, seeds, asked, level)
    else:
        found, warnings, used = _from_replications(simulation, point, seeds, asked, level, keep)
    warnings += [w for name, own in found.items() for w in _diagnostics(name, own, replications)]
    labels = tuple(labels_of(simulation.parameters))
    estimator = used or estimator_of(simulation).describe(simulation, list(found))
    return Estimates(found, labels, replications, level, estimator, tuple(warnings))


def _has_jacobians(simulation: Simulation) -> bool:
    return isinstance(simulation, HasJacobian) and isinstance(simulation, FindsJumps)


def _from_replications(
    simulation: Simulation,
    x: Floats,
    seeds: range,
    asked: Sequence[str] | None,
    level: float,
    keep: bool,
) -> tuple[dict[str, OutputEstimate], list[str], str | None]:
    shapes, estimator = shapes_of(simulation, x, seeds[0]), estimator_of(simulation)
    if _has_jacobians(simulation):
        names, warnings = _chosen(shapes, asked), list[str]()
    else:
        names, warnings = _differentiable(simulation, x, seeds[0], shapes, asked)
    if (
        not keep
        and isinstance(simulation, HasMoments)
        and not estimator.measured(simulation, x, names, seeds)
    ):
        moments = zip(*simulation.moments(x, seeds, names), strict=True)
        both = [
            {name: _summary(means[name], variances[name], len(seeds), level) for name in names}
            for means, variances in moments
        ]
        return {name: OutputEstimate(both[0][name], both[1][name]) for name in names}, [], None
    if len(seeds) * (len(x) + 1) * sum(math.prod(shapes[k]) for k in names) > _MAX_KEPT_VALUES:
        raise InputError(
            f"the Jacobians would hold over {_MAX_KEPT_VALUES:,} values.\n"
            "Use fewer replications or outputs, or keep=False for a built-in model."
        )
    found = estimator.derivatives(simulation, x, seeds, names)
    estimates = {}
    for name in names:
        value, gradient = (_of_rows(rows[name], level, keep) for rows in found[:2])
        estimates[name] = OutputEstimate(value, _improved(gradient, found, name, len(seeds), level))
    failed = [np.isnan(found.outputs[name]).reshape(len(seeds), -1).any(axis=1) for name in names]
    for number in np.flatnonzero(np.any(failed, axis=0))[:1].tolist():
        warnings += filter(None, [cause_of_nan(simulation, x, seeds[number])])
    return estimates, warnings + found.warnings, found.estimator


def _improved(own: Summary, found: Derivatives, name: str, count: int, level: float) -> Summary:
    """A gradient that was measured rests on more runs than its samples, and allows for bias."""
    if name not in found.measured:
        return own
    mean, stderr = found.measured[name]
    half = half_width(stderr, max(count, _MANY), level)
    return replace(own, mean=mean, stderr=stderr, low=mean - half, high=mean + half)


def _differentiable(
    simulation: Simulation, x: Floats, seed: int, shapes: Shapes, asked: Sequence[str] | None
) -> tuple[list[str], list[str]]:
    """Return the outputs to estimate, and a warning for each that refuses a gradient.

    Each entry takes a pass of its own, so arrays are left out unless they are asked for.
    """
    scalars = [name for name, shape in shapes.items() if not shape]
    names = _chosen(shapes if asked else scalars or shapes, asked)
    if (entries := sum(math.prod(shapes[name]) for name in names)) > _MAX_PASSES:
        raise InputError(
            f"the outputs have {entries:,} entries, and each would take a gradient of its own.\n"
            f"Name at most {_MAX_PASSES:,}, or give a Problem with a function as its objective."
        )
    refusals, takes_adjoints = (
        {},
        not estimator_of(simulation).measured(simulation, x, names, [seed]),
    )
    for name in names if takes_adjoints and not asked else ():
        try:
            simulation.vjp(x, [seed], {name: 1.0})
        except ValueError as error:  # A count of a C++ model has no adjoint, for one.
            refusals[name] = error
    if len(refusals) == len(names):
        raise refusals[names[0]]
    left_out = [f'"{name}" is left out: {error}' for name, error in refusals.items()]
    return [name for name in names if name not in refusals], left_out


def _from_batches(
    simulation: Simulation, x: Floats, seeds: range, asked: Sequence[str] | None, level: float
) -> tuple[dict[str, OutputEstimate], list[str], str | None]:
    if not _has_jacobians(simulation):
        raise InputError("this simulation has no batch means.\nUse two or more replications.")

    def sampled(rows: Outputs) -> list[str]:
        return [k + BATCHES if k + BATCHES in rows else k for k in _chosen(rows, asked)]

    def summary(rows: Outputs, name: str) -> Summary:
        return _of_rows(rows[name + BATCHES][0] if name + BATCHES in rows else rows[name], level)

    found = estimator_of(simulation).derivatives(simulation, x, seeds, None, sampled)
    estimates = {}
    for name in _chosen(found.outputs, asked):
        source = name + BATCHES if name + BATCHES in found.outputs else name
        gradient = _improved(summary(found.jacobians, name), found, source, 1, level)
        estimates[name] = OutputEstimate(summary(found.outputs, name), gradient)
    return estimates, found.warnings, found.estimator


def _chosen(usable: Collection[str], asked: Sequence[str] | None) -> list[str]:
    check_output_names(asked or (), usable)
    return list(asked or (name for name in usable if not name.endswith(BATCHES)))


def _of_rows(rows: Floats, level: float, keep: bool = True) -> Summary:
    with np.errstate(invalid="ignore", over="ignore"):
        variance = rows.var(axis=0, ddof=1) if len(rows) > 1 else rows[0] * np.nan
        return _summary(rows.mean(axis=0), variance, len(rows), level, rows if keep else None)


def _summary(
    mean: Floats, variance: Floats, count: int, level: float, samples: Floats | None = None
) -> Summary:
    stderr = np.sqrt(np.maximum(variance, 0) / count)
    half = half_width(stderr, count, level)
    return Summary(mean[()], variance[()], stderr, mean - half, mean + half, samples)


def _diagnostics(name: str, own: OutputEstimate, replications: int) -> Iterator[str]:
    value, gradient = own.value, own.gradient
    if not (np.isfinite(value.mean).all() and np.isfinite(gradient.mean).all()):
        yield f'"{name}" or its gradient is NaN or infinite in some replications.'
    elif not gradient.mean.any() and not np.any(gradient.variance > 0):
        yield (
            f'The gradient of "{name}" is zero in every replication. It may not depend on the '
            "parameters here, or only through a jump that no run has met."
        )
    if replications == 1 and value.samples is not None and len(value.samples) > 1:
        offsets = value.samples - value.mean
        bound = _MAX_CORRELATION / math.sqrt(len(offsets)) * float(offsets @ offsets)
        if offsets[1:] @ offsets[:-1] > bound:
            yield (
                f'The batch means of "{name}" follow each other, so its interval is too narrow. '
                "Run for longer, with a longer warm-up. There may be no steady state."
            )
