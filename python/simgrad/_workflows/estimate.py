"""`estimate`: means of outputs and of their gradients, with variances and intervals."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from simgrad._backends.event.model import EventModel
from simgrad._backends.native.blocks import BlockSimulation
from simgrad._base.arrays import Floats
from simgrad._base.errors import InputError, check_whole
from simgrad._base.files import as_json
from simgrad._base.seeds import Purpose, seeds_for
from simgrad._base.statistics import plus_minus
from simgrad._gradients.pathwise import Pathwise
from simgrad._gradients.refinement import BATCHES
from simgrad._protocol.modes import Mode
from simgrad._protocol.parameters import labels_of, point_of
from simgrad._protocol.problem import Problem
from simgrad._protocol.simulation import ModalSimulation, Outputs, Simulation, check_output_names
from simgrad._report.text import table

_MAX_REPLICATIONS = 10**10
_MAX_KEPT_VALUES = 500_000_000
_MAX_LINES_SHOWN = 40
# Of neighbouring batch means, in standard errors of a correlation of zero.
_MAX_CORRELATION = 2.0


@dataclass(frozen=True, eq=False)
class Summary:
    """A mean, the `variance` of one sample, and the mean's interval. `samples` has a row each."""

    mean: Floats
    variance: Floats
    stderr: Floats
    low: Floats
    high: Floats
    samples: Floats | None


@dataclass(frozen=True, eq=False)
class OutputEstimate:
    """The gradient has the output's shape, and then an axis for all parameters in one vector."""

    value: Summary
    gradient: Summary


@dataclass(frozen=True, eq=False, repr=False)
class Estimates(Mapping[str, OutputEstimate]):
    """By output. `parameters` names the places of a gradient."""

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
    model: Simulation | Problem,
    x: ArrayLike | Mapping[str, ArrayLike] | None = None,
    *,
    replications: int = 1000,
    outputs: Sequence[str] | None = None,
    mode: Mode | None = None,
    level: float = 0.95,
    seed: int = 0,
    keep: bool = True,
) -> Estimates:
    """Estimate `outputs`, by default all, and their gradients at `x`, by default the start.

    Calls with one `seed` have common random numbers. With one replication, the samples of a tally
    are its batch means. Without `keep` there are no `samples`, and a built-in model then needs no
    memory for them.
    """
    check_whole("replications", replications, 1, _MAX_REPLICATIONS)
    if not 0 < level < 1:
        raise InputError(f"level must be between 0 and 1, not {level}.")
    simulation = model.simulation if isinstance(model, Problem) else model
    if not isinstance(simulation, Simulation):
        raise InputError("give an EventModel, a Problem, or another Simulation.")
    if mode is not None and isinstance(simulation, ModalSimulation):
        simulation = simulation.with_mode(mode)
    if isinstance(simulation, EventModel):
        simulation = simulation._as_it_is_now()
    point = point_of(simulation.parameters, x)
    seeds = seeds_for(Purpose.RUN, seed, replications)
    asked = [outputs] if isinstance(outputs, str) else outputs
    if replications == 1:
        found, doubts = _from_batches(simulation, point, seeds, asked, level)
    else:
        found, doubts = _from_replications(simulation, point, seeds, asked, level, keep)
    doubts += [w for name, own in found.items() for w in _doubts(name, own, replications)]
    labels = tuple(labels_of(simulation.parameters))
    estimator = (
        simulation._estimator_of([*found, *(name + BATCHES for name in found)])
        if isinstance(simulation, Pathwise)
        else simulation.estimator
    )
    return Estimates(found, labels, replications, level, estimator, tuple(doubts))


def _from_replications(
    simulation: Simulation,
    x: Floats,
    seeds: range,
    asked: Sequence[str] | None,
    level: float,
    keep: bool,
) -> tuple[dict[str, OutputEstimate], list[str]]:
    if isinstance(simulation, BlockSimulation):
        shapes = simulation._shapes
    else:
        shapes = {name: rows.shape[1:] for name, rows in simulation.run(x, seeds[:1]).items()}
    names = _chosen(shapes, asked, isinstance(simulation, Pathwise))
    if isinstance(simulation, BlockSimulation) and simulation._is_pathwise and not keep:
        (means, slopes), (variances, spreads) = simulation.moments(x, seeds, names)
        return {
            name: OutputEstimate(
                _summary(means[name], variances[name], len(seeds), level, None),
                _summary(slopes[name], spreads[name], len(seeds), level, None),
            )
            for name in names
        }, []
    if len(seeds) * (len(x) + 1) * sum(math.prod(shapes[k]) for k in names) > _MAX_KEPT_VALUES:
        raise InputError(
            f"the Jacobians would hold over {_MAX_KEPT_VALUES:,} values.\n"
            "Use fewer replications or outputs, or keep=False for a built-in model."
        )
    *both, doubts = _jacobians(simulation, x, seeds, names)
    found = {k: OutputEstimate(*(_of_rows(rows[k], level, keep) for rows in both)) for k in names}
    return found, doubts


def _from_batches(
    simulation: Simulation, x: Floats, seeds: range, asked: Sequence[str] | None, level: float
) -> tuple[dict[str, OutputEstimate], list[str]]:
    if not isinstance(simulation, Pathwise):
        raise InputError("this simulation has no batch means.\nUse two or more replications.")

    def sampled(rows: Outputs) -> list[str]:
        names = _chosen(dict.fromkeys(rows, ()), asked, True)
        return [name + BATCHES if name + BATCHES in rows else name for name in names]

    *both, doubts = simulation._derivatives(x, seeds, None, True, sampled)

    def summary(rows: Outputs, name: str) -> Summary:
        return _of_rows(rows[name + BATCHES][0] if name + BATCHES in rows else rows[name], level)

    names = _chosen({name: rows.shape[1:] for name, rows in both[0].items()}, asked, True)
    return {name: OutputEstimate(*(summary(rows, name) for rows in both)) for name in names}, doubts


def _chosen(
    shapes: Mapping[str, tuple[int, ...]], asked: Sequence[str] | None, has_jacobians: bool
) -> list[str]:
    usable = [name for name, shape in shapes.items() if has_jacobians or not shape]
    check_output_names(asked or (), usable)
    return list(asked or (name for name in usable if not name.endswith(BATCHES)))


def _jacobians(
    simulation: Simulation, x: Floats, seeds: range, names: list[str]
) -> tuple[Outputs, Outputs, list[str]]:
    if isinstance(simulation, Pathwise):
        return simulation._derivatives(x, seeds, names, True)
    pulled = {name: simulation.vjp(x, seeds, {name: 1.0}) for name in names}
    values = {k: own[0][k] for k, own in pulled.items()}
    return values, {k: own[1] for k, own in pulled.items()}, []


def _of_rows(rows: Floats, level: float, keep: bool = True) -> Summary:
    with np.errstate(invalid="ignore", over="ignore"):
        variance = rows.var(axis=0, ddof=1) if len(rows) > 1 else rows[0] * np.nan
        return _summary(rows.mean(axis=0), variance, len(rows), level, rows if keep else None)


def _summary(
    mean: Floats, variance: Floats, count: int, level: float, samples: Floats | None
) -> Summary:
    from scipy.special import stdtrit  # Slow to import.

    stderr = np.sqrt(np.maximum(variance, 0) / count)
    half = stdtrit(count - 1, (1 + level) / 2) * stderr
    return Summary(mean[()], variance[()], stderr, mean - half, mean + half, samples)


def _doubts(name: str, own: OutputEstimate, replications: int) -> Iterator[str]:
    value, gradient = own.value, own.gradient
    if not (np.isfinite(value.mean).all() and np.isfinite(gradient.mean).all()):
        yield f'"{name}" or its gradient is NaN or infinite in some replications.'
    elif not gradient.mean.any() and not np.any(gradient.variance > 0):
        yield (
            f'The gradient of "{name}" is zero in every replication. If it counts cases, as a '
            "share does, write it with sg.where and use a smooth mode. sg.check tells which."
        )
    if replications == 1 and value.samples is not None and len(value.samples) > 1:
        offsets = value.samples - value.mean
        bound = _MAX_CORRELATION / math.sqrt(len(offsets)) * float(offsets @ offsets)
        if offsets[1:] @ offsets[:-1] > bound:
            yield (
                f'The batch means of "{name}" follow each other, so its interval is too narrow. '
                "Run for longer, with a longer warm-up. There may be no steady state."
            )
