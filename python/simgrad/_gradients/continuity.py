"""Finds the outputs that jump, in a simulation of which only values are known.

A short difference is the derivative of one run. Its mean is the gradient only if each run is
continuous in the parameters. So a few seeds are run along segments, in which `jump_search` looks
for jumps. Some segments reach far, as a rare draw changes its outcome there on most seeds.
"""

import functools
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from simgrad._base.arrays import Floats
from simgrad._base.seeds import Purpose, generator_for, seeds_for
from simgrad._gradients.jump_search import MIN_POINTS, Jump, grid, jump_by_slopes, jumps_by_values
from simgrad._gradients.verdicts import REACH, Survey, Verdicts, box_around, sizes_of
from simgrad._protocol.abilities import Baseline
from simgrad._protocol.parameters import Parameter, width_of
from simgrad._protocol.simulation import Outputs, as_outputs

# Lengths are in units of each parameter's size. A rise within the shortest counts as a jump.
_SHORTEST = 1e-4
_NOISE_STEP = 1e-5
_SLOPE_STEP = 1e-7
_FAR_REACH = 4.0
_MAX_FAR_REACH = 100.0
# Noise matters if it is this share of a short difference.
_NOISY = 1e-3
_ROUNDING = 1e-14
_MAX_SEEDS = 600
_PATIENT_HALVINGS = 14
_MAX_POINTS = 513
_RETREATS = (1.0, 1 / 4, 1 / 16, 1 / 256)

Run = Callable[[Floats, Sequence[int]], Outputs]


class Continuity:
    """Gives `FindsJumps` to one simulation that has only `parameters` and `run`.

    An output that was never seen to change counts as jumping, until a later survey sees it do so.

    Attributes:
        runs: The number of runs that it has made.
    """

    def __init__(self) -> None:
        self.runs = 0
        self._verdicts = Verdicts(_MAX_SEEDS)
        self._constant: set[str] = set()

    def find_jumps(
        self,
        simulation: Any,
        x: Floats,
        names: Collection[str],
        seeds: Sequence[int],
        baseline: Baseline | None,
    ) -> set[str]:
        """Return those of `names` that jump near `x`. `baseline` is of `seeds`, if they ran."""
        parameters = simulation.parameters

        def run(points: Floats, own: Sequence[int]) -> Outputs:
            self.runs += len(own)
            return as_outputs(simulation.run(points, own))

        def search(survey: Survey) -> set[str]:
            segments = _Segments(run, parameters, survey)
            found = segments.jumping()
            self._constant = self._constant.union(survey.names if survey.count else ())
            self._constant -= segments.changing
            return found

        cost = 1 + 2 * width_of(parameters)
        found = self._verdicts.find(search, run, parameters, x, names, seeds, baseline, cost)
        return found | self._constant.intersection(names)

    def known_jumps(self) -> set[str] | None:
        """Return the outputs that were found to jump so far, or None before any look."""
        known = self._verdicts.known()
        return None if known is None else known | self._constant


class _Segment(NamedTuple):
    seed: int
    first: Floats
    last: Floats

    def at(self, shares: Floats) -> Floats:
        return self.first + shares[:, None] * (self.last - self.first)


class _Segments:
    """One survey."""

    def __init__(self, run: Run, parameters: Sequence[Parameter], survey: Survey) -> None:
        self._run, self._survey = run, survey
        self._random = generator_for(Purpose.SETUP, 0, survey.count)
        x, self._runs = survey.x, 0
        self._sizes = sizes = sizes_of(parameters, x)
        self._near = low, _ = box_around(parameters, x, REACH * sizes)
        # A small probability may go up to nearly 1, and what is positive nearby stays so.
        reach = np.clip(0.98 - np.abs(x), _FAR_REACH * sizes, _MAX_FAR_REACH * sizes)
        lowest, highest = box_around(parameters, x, reach, 0.98)
        self._far = np.where(low > 0, np.maximum(lowest, 0.02 * x), lowest), highest
        self._shares = [1.0, 1.0]  # These parts of the near and the far box are known to work.
        self._owners = np.empty(0, int)
        self._found: set[str] = set()
        self.changing: set[str] = set()

    def jumping(self) -> set[str]:
        """Return the outputs that jump."""
        if not self._sizes.any():
            return set()
        for number, (seed, is_far, count) in enumerate(self._plan()):
            if not (opened := self._opened(seed, is_far, count, is_aligned=number % 4 == 1)):
                continue
            if is_thorough := number % 16 == 0 and not is_far:
                self._follow_slopes(*opened)
            if is_far:
                self._search_far(*opened)
            else:
                for jump in self._jumps(*opened, is_thorough):
                    self._note(jump.columns)
            if number == 0:
                self._probe_noise(*opened)
            if len(self._found) == len(self._survey.names):
                break
        return self._found

    def _plan(self) -> Iterator[tuple[int, bool, int]]:
        """Yield each segment's seed, whether it reaches far, and its number of points."""
        survey = self._survey
        for seed in survey.unusual:
            yield from ((seed, is_far, MIN_POINTS) for is_far in (False, True))
        end = self._runs + MIN_POINTS * (survey.count - 1)
        for number, seed in enumerate(seeds_for(Purpose.SETUP, 0, survey.count), 1):
            # Now and then the points are dense, to see a small jump among many kinks.
            count = min(max(MIN_POINTS, 4 * (number & -number) + 1), _MAX_POINTS)
            if self._runs < end:
                yield seed, number % 2 == 1, count

    def _opened(
        self, seed: int, is_far: bool, count: int, is_aligned: bool
    ) -> tuple[_Segment, Floats] | None:
        """Return a segment across the box, drawn in until its runs work, and its values."""
        x, (low, high) = self._survey.x, self._far if is_far else self._near
        # In many dimensions, moves with random signs would hardly change a sum.
        rises = self._random.random(len(x)) < (1.0 if is_aligned else 0.5)
        shares = self._random.uniform(0.8, 1.0, (2, len(x)))
        moves = (np.where(rises, [low, high], [high, low]) - x) * shares
        for share in [own for own in _RETREATS if own <= self._shares[is_far]]:
            segment = _Segment(seed, *(x + share * moves))
            if (values := self._values(segment, grid(count))) is not None:
                self._shares[is_far] = share
                self.changing |= self._names(np.ptp(values, axis=0) > 0)
                return segment, values
        return None

    def _values(self, segment: _Segment, shares: Floats) -> Floats | None:
        """Return a row for each point, with the entries of all outputs that are still open."""
        self._runs += (count := len(shares))
        call = functools.partial(self._run, segment.at(shares), [segment.seed] * count)
        if (outputs := self._survey.attempt(call, count)) is None:
            return None
        parts = [outputs[name].reshape(count, -1) for name in self._survey.names]
        self._owners = np.repeat(np.arange(len(parts)), [part.shape[1] for part in parts])
        values = np.where(self._is_open(), np.hstack(parts), 0.0)
        is_finite = np.isfinite(values)
        # An entry that is nowhere a number must not hide the others.
        if np.any(is_finite.any(axis=0) != is_finite.all(axis=0)):
            return None
        return np.where(is_finite, values, 0.0)

    def _length(self, segment: _Segment) -> float:
        units = np.where(self._sizes > 0, self._sizes, 1.0)
        return max(float(np.max(np.abs(segment.last - segment.first) / units)), _SHORTEST)

    def _jumps(
        self, segment: _Segment, values: Floats, is_thorough: bool = False
    ) -> Iterator[Jump]:
        values_at = functools.partial(self._values, segment)
        shortest, values = _SHORTEST / self._length(segment), values * self._is_open()
        return jumps_by_values(values_at, grid(len(values)), values, shortest, is_thorough)

    def _follow_slopes(self, segment: _Segment, values: Floats) -> None:
        """Many small jumps pass for a slope, which short differences then fail to find."""
        length, ranges = self._length(segment), np.ptp(values, axis=0)
        step = _SLOPE_STEP / length
        pair = functools.cache(
            lambda t: self._values(segment, t * (1 - step) + np.array([0, step]))
        )

        def follow(columns: NDArray[np.bool_]) -> None:
            steepest: list[float] = []

            @functools.cache
            def at(share: float) -> tuple[Floats, Floats] | None:
                if (both := pair(share)) is None:
                    return None
                first, second = both[:, columns] / ranges[columns]
                steepest.append(np.abs(second - first).max() / step)
                return first, (second - first) / step * (1 - step)

            def is_spent() -> bool:
                return len(steepest) > _PATIENT_HALVINGS

            # A short difference may itself span a jump, which then looks like a bend.
            if columns.any() and (
                jump_by_slopes(at, length, is_spent, _ROUNDING / step)
                or max(steepest, default=0.0) > length / _SHORTEST / 4
            ):
                self._note(columns)

        for owner in range(len(self._survey.names)):
            follow((self._owners == owner) & self._is_open() & (ranges > 0))

    def _search_far(self, segment: _Segment, values: Floats) -> None:
        """A far jump tells of jumps nearby if its place depends on the seed, or if it is one step
        of a staircase. A single wall, such as a penalty, does not."""
        for jump in self._jumps(segment, values):
            sides = np.array([jump.begin, jump.end])
            nearest = segment.at(sides)[0]
            if np.all((self._near[0] <= nearest) & (nearest <= self._near[1])):
                self._note(jump.columns)
                continue
            other = self._values(segment._replace(seed=segment.seed ^ 1), sides)
            if other is not None:
                self._note(jump.columns & (np.abs(other[1] - other[0]) < np.abs(jump.sizes) / 100))
            for ends in ([0.0, jump.begin], [jump.end, 1.0]):
                if self._names(jump.columns) <= self._found:
                    break
                rest = _Segment(segment.seed, *segment.at(np.array(ends)))
                if (own := self._values(rest, grid(MIN_POINTS))) is not None:
                    for again in self._jumps(rest, own * jump.columns):
                        self._note(again.columns)
            if not self._names(jump.columns) <= self._found:
                # Later segments stop short of the wall, so as not to find it again.
                x, (low, high) = self._survey.x, self._far
                wall = x + 0.95 * (nearest - x)
                self._far = (
                    np.where(wall < x, np.minimum(wall, self._near[0]), low),
                    np.where(wall > x, np.maximum(wall, self._near[1]), high),
                )

    def _probe_noise(self, segment: _Segment, values: Floats) -> None:
        """Noise may be too faint to show on the segment, and still swamp a short difference. A
        kink may look the same at one place, but hardly at two."""
        step = _NOISE_STEP / self._length(segment)
        allowed = _NOISY * step * np.ptp(values, axis=0)
        is_noisy = np.ptp(values, axis=0) > 0
        for place in self._random.uniform(0.2, 0.5, 2):
            if not self._names(is_noisy) - self._found:
                return
            if (own := self._values(segment, place + step * np.arange(5))) is None:
                return
            thirds = np.abs(np.diff(own, 3, axis=0)).max(axis=0)
            is_noisy &= thirds > 4 * (allowed + _ROUNDING * np.abs(own).max(axis=0))
        self._note(is_noisy)

    def _is_open(self) -> NDArray[np.bool_]:
        found = [i for i, name in enumerate(self._survey.names) if name in self._found]
        return np.isin(self._owners, found, invert=True)

    def _names(self, columns: Any) -> set[str]:
        return {self._survey.names[owner] for owner in np.unique(self._owners[columns])}

    def _note(self, columns: Any) -> None:
        self._found |= self._names(columns)
