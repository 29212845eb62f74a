"""A model's outputs at points near the one that was asked for, with a count of the runs."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from simgrad._base.arrays import Floats, concatenated
from simgrad._base.errors import InputError
from simgrad._base.mistakes import failure_ignored
from simgrad._base.progress import tick
from simgrad._gradients.time_limit import TimeLimit, work_clock
from simgrad._protocol.abilities import Baseline, FindsJumps, cause_of_nan
from simgrad._protocol.parameters import labels_of, typical_sizes, whole_entries
from simgrad._protocol.simulation import Cotangent, Outputs, check_output_names

Numbers = NDArray[np.intp]
Reader = Callable[[Outputs, Numbers], Floats]
"""Turns the outputs of the replications with those numbers into (replication, sample, entry)."""

BATCHES = "_batches"

_VALUES_PER_CALL = 20_000_000
_RUNS_TO_LEARN_FROM = 1000
_RUNS_TO_BLAME = 20
# A run has failed if it gives this many times more than the point did.
_BLOWN_UP = 1e30
# A moved run may take this many times as long as one at the point, and a call these seconds more.
_MAX_SLOWDOWN = 10
_SPARE_SECONDS = 0.25


class Response:
    """Replication number k runs on `seeds[k]`. They begin again when all have been used.

    A model may fail or never end where no one asked it to run. Such runs give NaN.
    """

    def __init__(
        self,
        simulation: Any,
        x: Floats,
        seeds: Sequence[int],
        read: Reader,
        baseline: Baseline | None = None,
    ) -> None:
        """`baseline` is of runs at the point itself. If they all failed, the response `is_lost`."""
        self.simulation, self.x, self.seeds, self._read = simulation, x, seeds, read
        parameters = simulation.parameters
        self.whole, self.sizes = whole_entries(parameters), typical_sizes(parameters, x)
        low, high = (
            concatenated(p.low for p in parameters),
            concatenated(p.high for p in parameters),
        )
        self.low, self.high = np.where(self.sizes > 0, [np.minimum(x, low), np.maximum(x, high)], x)
        self.runs = self._drawn = self.samples = self.entries = 0
        self._axes: dict[str, int] = {}
        self._seconds_each, self._values_each, self._largest = math.inf, len(x), math.inf
        self.is_lost = baseline is not None and not np.isfinite(self._learn(*baseline)).any()

    def label(self, entry: int) -> str:
        return labels_of(self.simulation.parameters)[entry]

    def draw(self, count: int) -> Numbers:
        """Return the numbers of that many new replications."""
        self._drawn += count
        return np.arange(self._drawn - count, self._drawn) % len(self.seeds)

    def seeds_of(self, numbers: Numbers) -> list[int]:
        """A number past the last seed gets one that the seeds decide."""
        count = len(self.seeds)
        return [
            self.seeds[k] if k < count else seeds_after(self.seeds)[k] for k in numbers.tolist()
        ]

    def weights(self, cotangent: Cotangent, numbers: Numbers) -> Cotangent:
        """Return the cotangent of those replications, if it has a row for each of the seeds."""
        return {
            name: np.asarray(own)[numbers % len(np.asarray(own))]
            if np.ndim(own) == self._axes[name]
            else own
            for name, own in cotangent.items()
        }

    def _learn(self, outputs: Outputs, seconds: float) -> Floats:
        count = len(next(iter(outputs.values())))
        self._seconds_each, self._axes = seconds / count, {k: v.ndim for k, v in outputs.items()}
        self._values_each = len(self.x) + sum(rows[0].size for rows in outputs.values())
        some = {name: rows[:_RUNS_TO_LEARN_FROM] for name, rows in outputs.items()}
        values = self._read(some, np.arange(min(count, _RUNS_TO_LEARN_FROM)))
        self.samples, self.entries = values.shape[1:]
        self._largest = _BLOWN_UP * np.abs(values[np.isfinite(values)]).max(initial=1.0)
        return values

    def prepare(self) -> None:
        """Run the point itself, unless that is known. A failure there is the user's to see."""
        if not self._axes:
            started, self.runs = work_clock(), self.runs + 1
            self._learn(self.simulation.run(self.x, self.seeds[:1]), work_clock() - started)

    @contextlib.contextmanager
    def blaming_the_point(self) -> Iterator[None]:
        """Differences give up where moved runs fail, but the move may not be why they do."""
        try:
            yield
        except InputError as error:
            numbers = np.arange(_RUNS_TO_BLAME)
            seeds, outputs = self.seeds_of(numbers), None
            with np.errstate(all="ignore"), failure_ignored():
                outputs = self.simulation.run(self.x, seeds)
            if not outputs or not (lost := np.isnan(self._read(outputs, numbers))).any():
                raise
            failed = np.flatnonzero(lost.any(axis=(1, 2)))
            name = next((k for k, rows in outputs.items() if np.isnan(rows[failed]).all()), None)
            what = "an output" if name is None else f'"{name}"'
            raise InputError(
                cause_of_nan(self.simulation, self.x, seeds[failed[0]])
                or f"{what} is NaN in {len(failed)} of {len(seeds)} runs at this very point, so "
                "its mean has no gradient.\n"
                "Give it a value in every run. A mean of no values, for one, is NaN."
            ) from error

    def at(self, points: Floats, numbers: Numbers) -> Floats:
        """`points` is one point, or has a row for each replication."""
        self.prepare()
        size = max(1, _VALUES_PER_CALL // self._values_each)
        parts = [slice(first, first + size) for first in range(0, len(numbers), size)]
        found = [self._tried(points[k] if points.ndim > 1 else points, numbers[k]) for k in parts]
        values = np.concatenate(found)
        return np.where(np.abs(values) <= self._largest, values, np.nan)

    def _tried(self, points: Floats, numbers: Numbers) -> Floats:
        self.runs += len(numbers)
        run, outputs = partial(self.simulation.run, points, self.seeds_of(numbers)), None
        shape = len(numbers), self.samples, self.entries
        with np.errstate(all="ignore"):
            if isinstance(self.simulation, FindsJumps):
                seconds = _MAX_SLOWDOWN * self._seconds_each * len(numbers) + _SPARE_SECONDS
                with TimeLimit() as limit:
                    outputs = limit.attempt(run, seconds)
            else:
                with failure_ignored():
                    outputs = run()
            tick(len(numbers))
            if outputs and (found := self._read(outputs, numbers)).shape == shape:
                return found
        return np.full(shape, np.nan)


def weighted_sum(cotangent: Cotangent, count: int = 1) -> Reader:
    """A weight may have a row for each of `count` replications."""

    def read(outputs: Outputs, numbers: Numbers) -> Floats:
        check_output_names(cotangent, outputs)
        total = np.zeros(len(numbers))
        for name, given in cotangent.items():
            rows, weights = outputs[name], np.asarray(given, float)
            if rows.ndim == 1 and not weights.ndim and weights:  # This is the usual objective.
                total += weights * rows
                continue
            if weights.ndim == rows.ndim:
                weights = np.broadcast_to(weights, (count, *rows.shape[1:]))[numbers % count]
            with np.errstate(invalid="ignore"):
                terms = np.where(weights == 0, 0.0, weights * rows)
            total += terms.reshape(len(numbers), -1).sum(axis=1)
        return total[:, None, None]

    return read


def each_entry(names: Sequence[str], batched: Sequence[str] = ()) -> Reader:
    """An output that is `batched` has batch means, each of which is a sample of one entry."""

    def read(outputs: Outputs, numbers: Numbers) -> Floats:
        parts = [outputs[name].reshape(len(numbers), 1, -1) for name in names]
        parts += [outputs[name][..., None] for name in batched]
        most = max(part.shape[1] for part in parts)
        ends = (((0, 0), (0, most - part.shape[1]), (0, 0)) for part in parts)
        padded = (np.pad(*own, constant_values=np.nan) for own in zip(parts, ends, strict=True))
        return np.concatenate(list(padded), axis=2)

    return read


def by_output(rows: Floats, names: Sequence[str], outputs: Outputs) -> Outputs:
    """`rows` are by anything, by entry of all those outputs, and by parameter."""
    ends = np.cumsum([outputs[name][0].size for name in names], dtype=int)
    return {
        name: own.reshape(len(rows), *outputs[name].shape[1:], rows.shape[-1])
        for name, own in zip(names, np.split(rows, ends, axis=1), strict=False)
    }


def seeds_after(seeds: Sequence[int]) -> range:
    """Return endless seeds that these decide, and that no other batch of seeds shares."""
    entropy = [int(seeds[0]), int(seeds[-1]), len(seeds)]
    first = 2**63 + int(np.random.SeedSequence(entropy).generate_state(1, np.uint64)[0]) % 2**62
    return range(first, first + 2**61)
