"""The timings that the rules allow, as arrays with a row per signal."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from simgrad._base.arrays import Floats
from simgrad.traffic._city.city import City
from simgrad.traffic._controllers.program import Plan, retimed
from simgrad.traffic._safety import Rules

Indices = NDArray[np.intp]

_MAX_CAPPED_CYCLES = 3600
# For SPSA: the standard deviations of a pair's moves, and Adam's first steps, in seconds.
_GREEN_MOVE, _OFFSET_MOVE = 1.5, 3.0
_GREEN_STEP, _OFFSET_STEP = 0.6, 1.2


@dataclass(frozen=True, eq=False)
class FixedTimes:
    durations: Floats
    """Signals by phases, padded with zeros."""
    offsets: Floats
    """From the scenario's begin."""
    groups: Indices
    """Signals with the same number share a cycle."""

    @property
    def cycles(self) -> Floats:
        return np.asarray(self.durations.sum(axis=1))

    def group_sums(self, values: Floats) -> Floats:
        """Give each signal the sum over its group."""
        return np.asarray(np.bincount(self.groups, values)[self.groups], dtype=float)


class TimingSpace:
    def __init__(self, city: City, rules: Rules) -> None:
        """The scenario may already run another plan than the one that the rules call today's."""
        signals = self.signals = rules.tuned(city.plan, "timing")
        self._programs = [city.plan[signal] for signal in signals]
        self._parts = np.array([rules[s].fraction(rules.today[s].program.offset) for s in signals])
        # What is added to one of our offsets to get the whole seconds of a plan's.
        self._shifts = city.contents.config.begin - self._parts
        self._base = city.timing({})
        sizes = [parameter.start.size for parameter in city.parameters()]
        first = dict(zip(city.running, np.cumsum([0, *sizes]).tolist(), strict=False))
        self._offset_at = np.array([first[signal] for signal in signals], dtype=np.intp)
        counts = np.array([len(program.phases) for program in self._programs])
        self._real = np.arange(counts.max()) < counts[:, None]
        self._duration_at = (self._offset_at[:, None] + 1 + np.arange(counts.max()))[self._real]

        ranges = np.array([pair for signal in signals for pair in rules[signal].whole_seconds()])
        self.low, self.high = self._padded(ranges[:, 0]), self._padded(ranges[:, 1])
        self._max_shares = self._padded(np.concatenate([rules[s].max_shares() for s in signals]))
        self._capped = self._real & (self._max_shares < 1)
        self.today = FixedTimes(*self.split(self._base), np.arange(len(signals)))

        least, most = np.array([self._feasible_cycles(row) for row in range(len(signals))]).T
        self.free = self.low < self.high
        # A cycle is its least times plus whole seconds, so it keeps their fraction of a second.
        self.fractions = least.round(3) % 1
        wanted = np.array([rules[signal].cycle_range() for signal in signals])
        shortest = least + np.ceil(wanted[:, 0] - least - 1e-6)
        longest = least + np.floor(wanted[:, 1] - least + 1e-6)
        self.min_cycles = np.clip(np.minimum(shortest, longest), least, most)
        self.max_cycles = np.clip(longest, least, most)

    def _feasible_cycles(self, row: int) -> tuple[float, float]:
        """Return the shortest and the longest cycle. Where shares are capped, it is the unbroken
        range that is nearest to today's cycle; with none, the signal keeps its times."""
        low, high, capped = self.low[row], self.high[row], self._capped[row]
        if not capped.any():
            return low.sum(), high.sum()
        cycles = low.sum() + np.arange(min(round((high - low).sum()), _MAX_CAPPED_CYCLES) + 1)
        allowed = low + np.floor(np.outer(cycles, self._max_shares[row]) - low + 1e-9)
        highs = np.where(capped, np.minimum(high, allowed), high)
        fits = (highs >= low).all(axis=1) & (highs.sum(axis=1) >= cycles - 1e-6)
        if not fits.any():
            low[:] = high[:] = self.today.durations[row]
            return low.sum(), high.sum()
        nearest = np.where(fits, np.abs(cycles - self.today.cycles[row]), np.inf).argmin()
        ranges = np.cumsum(~fits)
        unbroken = cycles[fits & (ranges == ranges[nearest])]
        return unbroken[0], unbroken[-1]

    def _highs(self, cycles: Floats) -> Floats:
        """Return the longest times at these cycles, in whole seconds for a whole cycle."""
        spare = self._max_shares * cycles[:, None] - self.low
        is_whole = np.abs((cycles - self.fractions + 0.5) % 1 - 0.5) <= 1e-6
        spare = np.where(is_whole[:, None], np.floor(spare + 1e-6), spare).clip(0)
        return np.where(self._capped, np.minimum(self.high, self.low + spare), self.high)

    def _padded(self, values: Floats) -> Floats:
        table = np.zeros(self._real.shape)
        table[self._real] = values
        return table

    def split(self, x: Floats) -> tuple[Floats, Floats]:
        """Return the durations and the offsets in the engine's parameters, or in their gradient."""
        return self._padded(x[self._duration_at]), x[self._offset_at]

    def vector(self, timing: FixedTimes) -> Floats:
        x = self._base.copy()
        x[self._offset_at] = timing.offsets
        x[self._duration_at] = timing.durations[self._real]
        return x

    def plan(self, timing: FixedTimes) -> Plan:
        offsets = np.round((timing.offsets + self._shifts + 1e-6) % timing.cycles) + self._parts
        # Sums of tenths are a little off in binary, which a sheet must not show.
        times = np.where(self.free, timing.durations.round(9), timing.durations)
        times = np.where(np.isclose(times, self.low, 0, 1e-8), self.low, times)
        times = np.where(np.isclose(times, self.high, 0, 1e-8), self.high, times)
        rows = zip(self.signals, self._programs, offsets.round(9), times, strict=True)
        return {
            signal: retimed(program, float(offset), durations[: len(program.phases)])
            for signal, program, offset, durations in rows
        }

    def shares(self, timing: FixedTimes) -> Floats:
        """Return each phase's share of a second more of cycle: by its length, if it can grow."""
        inside = (timing.durations > self.low) & (timing.durations < self.high)
        weights = self.free * timing.durations * np.where(inside, 1.0, 0.01)
        return np.asarray(weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-9))

    def with_cycles(self, timing: FixedTimes, cycles: Floats) -> FixedTimes:
        """Stretch a timing to these cycles, or to the nearest that each group allows."""
        low, high = np.zeros(len(cycles)), np.full(len(cycles), np.inf)
        np.maximum.at(low, timing.groups, self.min_cycles)
        np.minimum.at(high, timing.groups, self.max_cycles)
        cycles = np.clip(cycles, low[timing.groups], high[timing.groups])
        before = timing.cycles
        durations = timing.durations + self.shares(timing) * (cycles - before)[:, None]
        offsets = timing.offsets % before * (cycles / before)
        return FixedTimes(self.project(durations, cycles), offsets, timing.groups)

    def project(self, durations: Floats, cycles: Floats) -> Floats:
        """Add to each row the one number that, with the bounds, makes it sum to its cycle."""
        high = self._highs(cycles)
        corners = np.sort(np.hstack([self.low - durations, high - durations]), axis=1)
        moved = durations[:, None, :] + corners[:, :, None]
        totals = np.clip(moved, self.low[:, None, :], high[:, None, :]).sum(axis=2)
        rows = np.arange(len(cycles))
        above = np.clip((totals < cycles[:, None]).sum(axis=1), 1, corners.shape[1] - 1)
        rise = totals[rows, above] - totals[rows, above - 1]
        share = (cycles - totals[rows, above - 1]) / np.maximum(rise, 1e-12)
        shift = corners[rows, above - 1] + share * (corners[rows, above] - corners[rows, above - 1])
        return np.asarray(np.clip(durations + shift[:, None], self.low, high))

    def moved(self, timing: FixedTimes, greens: Floats, offsets: Floats) -> FixedTimes:
        """Return the timing after these changes, with its cycles as they are."""
        durations = self.project(timing.durations + greens, timing.cycles)
        return FixedTimes(durations, timing.offsets + offsets, timing.groups)

    def rounded(self, timing: FixedTimes, rng: np.random.Generator | None = None) -> FixedTimes:
        """Round every switch to a whole second: the nearest, or at random, keeping the mean."""
        whole = np.round(timing.cycles - self.fractions + 1e-6) + self.fractions
        if np.abs(whole - timing.cycles).max() > 1e-6:
            timing = self.with_cycles(timing, whole)
        cut = np.full(len(whole), 0.5) if rng is None else rng.uniform(0.01, 0.99, len(whole))
        extra = np.floor(np.cumsum(timing.durations - self.low, axis=1) + cut[:, None])
        durations = self.low + np.diff(extra, axis=1, prepend=0.0)
        offsets = np.floor((timing.offsets + self._shifts) % whole + cut)
        offsets = np.where(offsets < whole - 1e-6, offsets, 0.0) - self._shifts
        return replace(timing, durations=durations, offsets=offsets % whole)


class FixedCycles:
    """The timings with the cycles of one, for SPSA. A vector has durations, then offsets."""

    betas = (0.9, 0.99)

    def __init__(self, space: TimingSpace, timing: FixedTimes) -> None:
        self._space, self._first, signals = space, timing, np.arange(len(timing.offsets))
        self.start = np.append(timing.durations, timing.offsets)
        self.owners = np.append(signals.repeat(timing.durations.shape[1]), signals)
        self.step_sizes = [
            np.full(timing.durations.size, _GREEN_STEP),
            np.full(len(signals), _OFFSET_STEP),
        ]

    def timing(self, x: Floats) -> FixedTimes:
        durations, offsets = np.split(x, [self._first.durations.size])
        return FixedTimes(durations.reshape(len(offsets), -1), offsets, self._first.groups)

    def vector(self, x: Floats) -> Floats:
        return self._space.vector(self.timing(x))

    def pairs(self, x: Floats, count: int, rng: np.random.Generator) -> list[Floats]:
        space, timing, found = self._space, self.timing(x), []
        for _ in range(count):
            greens = space.free * rng.normal(0, _GREEN_MOVE, timing.durations.shape)
            offsets = rng.normal(0, _OFFSET_MOVE, len(timing.offsets))
            for sign in (1, -1):
                found.append(space.rounded(space.moved(timing, sign * greens, sign * offsets), rng))
        return [np.append(own.durations, own.offsets) for own in found]

    def difference(self, x: Floats, first: Floats, second: Floats) -> Floats:
        """Offsets differ by the shorter way round the cycle."""
        cycles, found = self.timing(x).cycles, first - second
        offsets = found[:, -len(cycles) :]
        offsets[:] = (offsets + cycles / 2) % cycles - cycles / 2
        return found

    def moved(self, x: Floats, step: Floats) -> Floats:
        change = self.timing(step)
        found = self._space.moved(self.timing(x), change.durations, change.offsets)
        return np.append(found.durations, found.offsets)


def learning_rate(progress: float) -> float:
    """Return a factor on the step size, which falls to a tenth so that noise averages out."""
    return 1 - 0.9 * min(progress, 1.0)
