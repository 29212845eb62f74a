"""Pairs of runs that moved all parameters, and a model of the noise in their differences."""

import math

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._gradients.posterior import Changes
from simgrad._gradients.response import Response
from simgrad._gradients.stencil import stencil

# The noise is a sum of terms: constant, as when the two runs have nothing in common; growing with
# the move's length, as from jumps; with its square and its fourth power, as from each seed's own
# slope and curvature; and with the square of the signal. These are their shares before any data.
_NOISE_SHARES = np.array([0.2, 0.3, 0.3, 0.05, 0.1])
_NOISE_ITERATIONS = 30
# A bias stops growing where the response levels off, which is taken to be at twice the derivative.
_LEVELLING = 0.5
_MIN_PAIRS_FOR_CURVATURE = 10


class Pairs:
    """Moves are of the entries that can move, in units of their `sizes`."""

    def __init__(self, response: Response, sizes: Floats) -> None:
        self._response, self._sizes = response, sizes
        self.is_movable = response.low < response.high
        self.is_whole = response.whole[self.is_movable]
        self._noise_weights = np.zeros(len(_NOISE_SHARES))
        self.largest = 0.0
        self.clear()

    def clear(self) -> None:
        self.moves, self._reaches = np.empty((2, 0, len(self._sizes)))
        self.values, self._middles = np.empty((2, 0))

    def add(self, directions: Floats, random: np.random.Generator) -> float:
        """Run a pair along each direction. Return the share of them that failed."""
        response, is_movable, is_whole = self._response, self.is_movable, self.is_whole
        x, low, high = (own[is_movable] for own in (response.x, response.low, response.high))
        moves = directions * self._sizes
        moves = np.where(is_whole, np.floor(moves + random.random(moves.shape)), moves)
        up, down = stencil(x, moves, low, high)
        # A whole number keeps its place as one end, so that it is compared with its neighbour.
        ends = np.clip([x + moves, x - moves], low, high)
        up, down = np.where(is_whole, ends, (up, down))
        points, numbers, sides = np.tile(response.x, (len(moves), 1)), response.draw(len(moves)), []
        for end in (up, down):
            points[:, is_movable] = end
            sides.append(response.at(points, numbers).mean(axis=(1, 2)))
        moves, shifts = (up - down) / 2 / self._sizes, ((up + down) / 2 - x) / self._sizes
        # A derivative is bent by its own parameter's move, by the others', and by a shift inward.
        squares = np.maximum(moves**2 - is_whole / self._sizes**2, 0)
        others = squares.mean(axis=1) + np.sqrt((shifts**2 * ~is_whole).mean(axis=1))
        has_run = np.isfinite(sides[0] - sides[1])
        kept = has_run & moves.any(axis=1)
        self.moves = np.vstack([self.moves, moves[kept]])
        self._reaches = np.vstack([self._reaches, (squares + others[:, None])[kept] / 2])
        self.values = np.append(self.values, (sides[0] - sides[1])[kept] / 2)
        self._middles = np.append(self._middles, (sides[0] + sides[1])[kept] / 2)
        self.largest = max(self.largest, np.abs(self._middles).max(initial=0.0))
        return 1 - float(has_run.mean())

    def changes(self, mean: Floats, variance: Floats, curvature: Floats) -> tuple[Changes, Floats]:
        """Return them, each divided by its noise, and the variance of that noise.

        The arguments say what is known of the gradient, and of its bias per square of a move.
        """
        if not self._noise_weights.any():
            self._noise_weights = _fitted(self._terms(mean, variance), self.values**2)
        noises = self._terms(mean, variance) @ self._noise_weights
        rows = self.moves, self._bends(curvature), self.values
        return Changes(*((own.T / np.sqrt(noises)).T for own in rows)), noises

    def refit_noise(self, mean: Floats, variance: Floats, curvature: Floats, bias: Floats) -> None:
        """This comes after a fit, or the noise would take up the bias that new pairs have shown."""
        misses = self.values - self.moves @ mean - self._bends(curvature) @ bias
        if misses.any():
            terms = self._terms(mean, variance)
            found = _fitted(terms, misses**2)
            self._noise_weights = (
                found * (terms @ self._noise_weights).sum() / (terms @ found).sum()
            )

    def least_bias(self, mean: Floats, variance: Floats) -> float:
        """Return the logarithm of the bias weight that the middles of the pairs point to.

        They rise or fall with the second derivative. If that changes the gradient over a length L,
        the bias is taken to be that of an exponential, (z / L)² / 6.
        """
        if len(self.values) < _MIN_PAIRS_FOR_CURVATURE or not variance.any():
            return -math.inf
        squares = self.moves**2 @ np.sqrt(mean**2 + variance)
        squares, middles = squares - squares.mean(), self._middles - self._middles.mean()
        slope = squares @ middles / (squares @ squares + 1e-300)
        error = np.sqrt(squares**2 @ (middles - slope * squares) ** 2) / (
            squares @ squares + 1e-300
        )
        return 2 * math.log((2 * max(abs(slope) - 2 * error, 1e-9)) ** 2 / 6)

    def _bends(self, curvature: Floats) -> Floats:
        return np.asarray(self.moves * self._reaches / (1 + _LEVELLING * curvature * self._reaches))

    def _terms(self, mean: Floats, variance: Floats) -> Floats:
        importance = mean**2 + variance + 1e-300
        length = np.abs(self.moves) @ (importance / importance.sum() + 1 / len(mean))
        return np.column_stack([length**0, length, length**2, length**4, (self.moves @ mean) ** 2])


def _fitted(terms: Floats, squares: Floats) -> Floats:
    """Return the weights of the terms whose sum is the variance, by multiplicative updates."""
    sizes = np.where(terms.any(axis=0), terms.mean(axis=0), np.inf)
    terms, weights = terms / sizes, _NOISE_SHARES
    for _ in range(_NOISE_ITERATIONS):
        total = terms @ weights
        wanted = terms.T @ (squares / squares.mean() / total**2) + _NOISE_SHARES / weights
        weights = weights * np.sqrt(wanted / (terms.T @ (1 / total) + 1))
    return np.asarray(squares.mean() * weights / sizes)
