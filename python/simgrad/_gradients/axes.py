"""A gradient from differences along each parameter in turn, each with a ladder of steps."""

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._gradients.ladder import Ladder
from simgrad._gradients.response import Response
from simgrad._protocol.abilities import of_the_differences
from simgrad._protocol.estimator import Measurement, relative_error

NAME = "central differences on common random numbers"

# A round of runs is at most this share of those before it, so that the steps can follow.
_GROWTH = 0.5
_FIRST_ROUND = 6
_MAX_ROUND = 100_000


class Axes(Measurement):
    """Half of the runs are shared equally, and half go where they cut the gradient's error most."""

    def __init__(self, response: Response) -> None:
        self.response = response
        movable = np.flatnonzero(response.low < response.high).tolist()
        self.ladders = {entry: Ladder(response, entry) for entry in movable}

    @property
    def name(self) -> str:
        return NAME + of_the_differences(self.response.simulation)

    @property
    def runs(self) -> int:
        return self.response.runs

    @property
    def warnings(self) -> list[str]:
        return [
            f"The derivative by {self.response.label(entry)} did not settle as its step shrank. "
            "The mean may jump at this very point."
            for entry, ladder in self.ladders.items()
            if ladder.is_unsettled
        ]

    def extend(self, runs: int, to_come: int = 0) -> None:
        ladders, end = list(self.ladders.values()), self.runs + runs
        self.response.prepare()
        while ladders and not self.response.is_lost and (left := (end - self.runs) // 2) > 0:
            done = sum(ladder.pairs for ladder in ladders)
            pairs = min(left, _MAX_ROUND, max(_FIRST_ROUND * len(ladders), int(_GROWTH * done)))
            shares = self._shares()
            counts = np.diff(np.rint(np.cumsum([0, *shares]) * pairs)).astype(int)
            for ladder, count, share in zip(ladders, counts.tolist(), shares, strict=True):
                count = min(count, (end - self.runs) // 2)
                with self.response.blaming_the_point():
                    ladder.extend(count, int(share * (left + to_come // 2)), end)

    def _shares(self) -> Floats:
        equal = np.full(len(self.ladders), 1 / len(self.ladders))
        pairs = np.array([ladder.pairs for ladder in self.ladders.values()])
        if len(pairs) == 1 or pairs.min() < 2 * _FIRST_ROUND:
            needs = (pairs == pairs.min()) + (pairs < _FIRST_ROUND) + 0.5
            return np.asarray(needs / needs.sum())
        errors = np.nan_to_num(self.entries()[2][:, list(self.ladders)], posinf=0.0)
        spreads = errors * np.sqrt(pairs)
        totals = spreads.sum(axis=1, keepdims=True)
        needs = np.where(totals > 0, spreads / (totals + 1e-300), equal).mean(axis=0)
        return np.asarray((equal + needs) / 2)

    def entries(self) -> Floats:
        """Return the Jacobian, its standard errors and its typical errors."""
        found = np.zeros((3, max(self.response.entries, 1), len(self.response.x)))
        for entry, ladder in self.ladders.items():
            found[..., entry] = ladder.result()
        return found

    def best_steps(self, count: int) -> Floats:
        """Return the steps for a plain mean over that many seeds, and the bounds to keep."""
        found = np.array([np.zeros(len(self.response.x)), self.response.low, self.response.high])
        for entry, ladder in self.ladders.items():
            found[:, entry] = ladder.best_step(count), ladder.low, ladder.high
        return found

    def result(self) -> tuple[Floats, Floats]:
        mean, stderr, _ = self.entries()[:, 0]
        return mean, stderr

    def error(self) -> float:
        return relative_error(*self.entries()[::2, 0])

    def sample(self, given: Response) -> Floats:
        """Add a pair on each seed of `given`, and return those by sample, entry and parameter."""
        numbers = np.arange(len(given.seeds))
        found = np.zeros((len(numbers) * given.samples, given.entries, len(given.x)))
        for entry, ladder in self.ladders.items():
            with given.blaming_the_point():
                found[..., entry] = np.nan if given.is_lost else ladder.sample(numbers, given)
        return found
