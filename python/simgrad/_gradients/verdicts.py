"""What the searches for jumps share: how far they look, and the memory of what they found."""

from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from simgrad._base.arrays import Floats, concatenated
from simgrad._gradients.time_limit import TimeLimit, work_clock
from simgrad._protocol.abilities import Baseline
from simgrad._protocol.parameters import Parameter, typical_sizes, whole_entries
from simgrad._protocol.simulation import Outputs

# A survey speaks for the points within this many of each parameter's size.
REACH = 0.5

_SEEDS_AT_FIRST = 2
_RUNS_PER_FURTHER_SEED = 100
_MAX_UNUSUAL_SEEDS = 8
_MAX_OUTLIERS = 2
# A run is an outlier at this many times the median distance from the median of its batch.
_OUTLYING = 10
# An outlier this many times as far out as any before is looked at at once.
_RECORD = 2
# One run of a survey may take this many times as long as one at the point, and these seconds more.
_MAX_SLOWDOWN = 20
_SPARE_SECONDS = 0.05


@dataclass(frozen=True)
class Survey:
    """What one search for jumps is to do.

    Attributes:
        x: The point near which it looks.
        names: The outputs that it tests.
        count: How many seeds of its own it tries. With 0, it only adds to an earlier survey.
        unusual: Seeds with extreme outputs, which tend to take the rare paths that matter.
        seconds: How long the runs took that were asked for since the last survey.
        attempt: `attempt(call, runs)` gives None if so many runs fail or take too long.
    """

    x: Floats
    names: list[str]
    count: int
    unusual: list[int]
    seconds: float
    attempt: Callable[[Callable[[], Any], int], Any]


def sizes_of(parameters: Sequence[Parameter], x: Floats) -> Floats:
    """Return the unit of a survey's moves. A whole number stays put, as it can only jump."""
    return np.where(whole_entries(parameters), 0.0, typical_sizes(parameters, x, cap=1.0))


def box_around(
    parameters: Sequence[Parameter], x: Floats, reach: Floats, share: float = 0.9
) -> tuple[Floats, Floats]:
    """Return the lowest and highest points to try. A model may fail at a bound itself, so they
    go only that `share` of the way to it."""
    below = x - np.minimum(x, concatenated(parameter.low for parameter in parameters))
    above = np.maximum(x, concatenated(parameter.high for parameter in parameters)) - x
    return x - np.minimum(share * below, reach), x + np.minimum(share * above, reach)


class Verdicts:
    """Which outputs are known to jump, and where the others were found not to.

    A survey is repeated far from all earlier ones, and with more seeds as more are asked for, so
    that it stays a small share of the work. It tries at most `max_seeds` of its own.
    """

    def __init__(self, max_seeds: int = 200) -> None:
        self.jumping: set[str] = set()
        self.smooth: dict[str, list[tuple[Floats, Floats, int]]] = defaultdict(list)
        self._records: dict[str, float] = {}
        self._outliers: list[tuple[float, int]] = []
        self._max_seeds, self._runs, self._seconds = max_seeds, 0, 0.0

    def known(self) -> set[str] | None:
        """Return the outputs that were found to jump so far, or None before any survey."""
        return set(self.jumping) if self.smooth else None

    def find(
        self,
        search: Callable[[Survey], set[str]],
        run: Callable[[Floats, Sequence[int]], Outputs],
        parameters: Sequence[Parameter],
        x: Floats,
        names: Collection[str],
        asked: Sequence[int],
        baseline: Baseline | None,
        runs_per_seed: int = 1,
    ) -> set[str]:
        """Return those of `names` that jump. `baseline` is of the seeds that were `asked` for, if
        they have been run, and the gradient for each of those costs `runs_per_seed`."""
        self._runs += runs_per_seed * len(asked)
        count = min(_SEEDS_AT_FIRST + self._runs // _RUNS_PER_FURTHER_SEED, self._max_seeds)

        def is_known(name: str) -> bool:
            return name in self.jumping or any(
                4 * used > count and np.all(np.abs(x - centre) <= reach)
                for centre, reach, used in reversed(self.smooth[name])
            )

        self._seconds += baseline.seconds if baseline else 0.0
        if unknown := [name for name in names if not is_known(name)]:
            if baseline is None:
                started, asked = work_clock(), asked[: max(2, runs_per_seed * len(asked) // 20)]
                baseline = Baseline(run(x, asked), work_clock() - started)
            earlier = [seed for _, seed in self._outliers]
            unusual = list(dict.fromkeys(_extremes(baseline.outputs, unknown, asked) + earlier))
            self._survey(search, x, unknown, count, unusual, baseline.seconds / len(asked))
            self._outliers = []
            for name in unknown:
                self.smooth[name].append((x.copy(), REACH * sizes_of(parameters, x), count))
                self._records[name] = float(_gaps(baseline.outputs[name], len(asked)).max())
        if baseline and len(asked) > 2:
            rest = [name for name in names if name not in self.jumping and name not in unknown]
            if records := self._new_records(baseline.outputs, rest, asked):
                unusual = list(dict.fromkeys(records.values()))[:_MAX_UNUSUAL_SEEDS]
                self._survey(search, x, list(records), 0, unusual, baseline.seconds / len(asked))
        return self.jumping.intersection(names)

    def _survey(
        self,
        search: Callable[[Survey], set[str]],
        x: Floats,
        names: list[str],
        count: int,
        unusual: list[int],
        seconds_per_run: float,
    ) -> None:
        def attempt(call: Callable[[], Any], runs: int) -> Any:
            return limit.attempt(call, _MAX_SLOWDOWN * runs * seconds_per_run + _SPARE_SECONDS)

        seconds, self._seconds = self._seconds, 0.0
        with np.errstate(all="ignore"), TimeLimit() as limit:
            self.jumping |= search(Survey(x, names, count, unusual, seconds, attempt))

    def _new_records(
        self, outputs: Outputs, names: list[str], seeds: Sequence[int]
    ) -> dict[str, int]:
        """Return the seeds that stand out far more than any before, by output, and keep lesser
        outliers for the next survey. A rare seed seldom comes just when a survey is due."""
        found = {}
        for name in names:
            gaps = _gaps(outputs[name], len(seeds))
            widest, seed = float(gaps.max()), seeds[int(gaps.argmax())]
            if widest <= _OUTLYING * np.sort(gaps)[len(seeds) // 2]:
                continue
            if widest > _RECORD * self._records[name]:
                found[name], self._records[name] = seed, widest
            else:
                self._outliers = sorted([*self._outliers, (widest, seed)])[-_MAX_OUTLIERS:]
        return found


def _gaps(rows: Floats, count: int) -> Floats:
    """Return each run's distance from the median."""
    totals = _totals(rows, count)
    return np.asarray(np.abs(totals - np.sort(totals)[count // 2]))


def _totals(rows: Floats, count: int) -> Floats:
    totals: Floats = rows.reshape(count, -1).sum(axis=1)
    return np.where(np.isfinite(totals), totals, 0.0)


def _extremes(outputs: Outputs, names: Collection[str], seeds: Sequence[int]) -> list[int]:
    totals = (_totals(outputs[name], len(seeds)) for name in names)
    places = [int(place) for own in totals for place in (own.argmax(), own.argmin())]
    return [seeds[place] for place in dict.fromkeys(places)][:_MAX_UNUSUAL_SEEDS]
