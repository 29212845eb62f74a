"""Antithetic pairs of exact runs around a point, as wide as the model's response stays straight.

A pair along the direction d, with the run at its centre on the same seed, gives

    odd = (f(x + w d) - f(x - w d)) / 2    and    even = (f(x + w d) + f(x - w d)) / 2 - f(x).

The odd part is the derivative along d, with its noise. The even part is the curvature. The widths w
grow or shrink until the mean even part is a set share of the odd part's root mean square. So they
are wide where noise hides the slope or nothing changes, and narrow on a sharp response, whatever
the units are.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from simgrad._base.arrays import Floats
from simgrad._optim.checkpoint import Memory, running_mean
from simgrad._optim.search import Search
from simgrad._protocol.parameters import typical_sizes

# The widest perturbation is this many steps at first. With more runs than these for each entry, it
# ends narrower by their fifth root, which balances a difference's bias against the noise of jumps.
_WIDTH_IN_STEPS = 4.0
_RUNS_AT_FULL_WIDTH = 300
_MIN_SHARE_OF_WIDTH = 1e-5
_SHARE_AT_A_BOUND, _SHARE_IF_PRESSED = 0.4, 0.15
_FIRST_BEND, _LAST_BEND = 0.6, 0.25
_MAX_BEND = 2.5
_SURELY = 2.5
_MIN_WEIGHT = 0.01
_SURE_SHARE = 0.9
_CLOSEST_SHARE = 1e-3
_MIN_RATE = 0.15
_SPREAD_MEMORY, _QUICK_MEMORY = 0.8, 0.15
_MAX_AXES = 3
_MAX_FOR_OWN_WIDTHS = 30
_MIN_SMOOTH_LENGTH = 8
_SHARE_WITH_STRETCHES = 0.7
_PAIRS_OF_A_KIND = 2


class Pairs(NamedTuple):
    """`directions` is by seed, pair and entry, in widths, and `moves` is what became of them within
    the bounds and between whole numbers. The others are by seed and pair."""

    directions: Floats
    moves: Floats
    odd: Floats
    even: Floats


def recent_size(memory: Memory, name: str, values: Floats) -> float:
    """Return the root mean square of these values and recent ones.

    Measurements shrink by orders as the widths do, so it forgets fast while they fall.
    """
    square = float(np.mean(values**2))
    quick = running_mean(memory, f"{name}.quick", square, _QUICK_MEMORY)
    memory[name] = np.minimum(running_mean(memory, name, square, _SPREAD_MEMORY), 4 * quick)
    return math.sqrt(memory[name])


class Perturbation:
    """`share` is how much of the descent is done, and `step_size` that of its first steps.

    The entries of a group widen and narrow together. Each entry is a group if there are few, and
    else each parameter is.
    """

    def __init__(self, search: Search, x: Floats, share: float, step_size: float) -> None:
        self._search, self._memory, feasible = search, search.memory, search.feasible
        self._x = x
        parameters = search.trials.problem.simulation.parameters
        self.sizes = [parameter.start.size for parameter in parameters]
        room = (feasible.high - feasible.low) / 2
        first = np.minimum(_WIDTH_IN_STEPS * step_size * feasible.scale(x), room)
        self._least = np.minimum(np.maximum(_MIN_SHARE_OF_WIDTH * first, feasible.grain), room)
        plenty = max(search.runs_in(1.0) / (_RUNS_AT_FULL_WIDTH * len(x)), 1.0)
        self._most = np.maximum(first * plenty ** (-share / 5), self._least)
        self._bend = _FIRST_BEND + share * (_LAST_BEND - _FIRST_BEND)
        # A skewed response biases pairs of any fixed bend, so the bend aimed at falls as the square
        # of the widest perturbation does.
        self._aim = self._bend * max(plenty * share, 1.0) ** (-2 / 5)
        if (kept := self._memory.get("widths")) is None:  # Without bounds, the scale is a guess.
            kept = np.where(np.isfinite(room), first, typical_sizes(parameters, x) / 2)
        self._kept = np.clip(kept, self._least, self._most)
        inside = np.minimum(x - feasible.low, feasible.high - x)
        # An entry that is pressed against its bound must not hold the others' runs far from it.
        self._is_pressed = (
            np.abs(self._memory.get("pairs.past", 0.0)) > self._kept * _SHARE_IF_PRESSED / 2
        )
        floor = np.where(self._is_pressed, _SHARE_IF_PRESSED, _SHARE_AT_A_BOUND) * self._kept
        self.widths = np.maximum(np.clip(inside, floor, self._kept), self._least)
        # A whole entry's pairs are cut off at a bound instead, or one with two values would always
        # be run at either at random.
        inset = np.where(feasible.grain > 0, 0.0, self.widths)
        self.centre = np.clip(x, feasible.low + inset, feasible.high - inset)
        self._moves = room > 0
        count = int(np.count_nonzero(self._moves))
        groups = np.repeat(np.arange(len(self.sizes)), self.sizes)
        groups = (np.arange(len(x)) if count <= _MAX_FOR_OWN_WIDTHS else groups)[self._moves]
        self._groups = np.full(len(x), -1)
        self._groups[self._moves] = np.cumsum(np.diff(groups, prepend=groups[:1]) > 0)
        self._group_count = int(self._groups.max()) + 1
        self.is_few = count <= _MAX_AXES
        self._has_stretches = (
            share < _SHARE_WITH_STRETCHES and min(count, max(self.sizes)) >= _MIN_SMOOTH_LENGTH
        )
        self.pairs_per_seed = count if self.is_few else _PAIRS_OF_A_KIND * (2 + self._has_stretches)

    @property
    def narrowing(self) -> Floats:
        """The share of the widest perturbation that the curvature has left to each entry."""
        return np.asarray(self._kept / np.where(self._most > 0, self._most, 1.0))

    @property
    def step(self) -> Floats:
        """How far each entry is to move at a time. It waits until its width has been found fit."""
        is_fit = self._memory.get("looks", np.zeros(self._group_count))[self._groups] > 0
        return np.asarray(is_fit * self.widths / _WIDTH_IN_STEPS)

    def weights(self, kind: str) -> Floats:
        """Return how much a pair of that kind tells of each entry, beside a pair of its own group.

        That is the inverse ratio of their mean squares, which must be asked for before `adapt`.
        """
        own, other = (self._memory.get(f"{name}.spread") for name in ("groups", kind))
        if kind == "groups" or own is None or other is None or not other[0] > 0:
            return np.ones(len(self.widths))
        return np.asarray(np.clip(np.nan_to_num(own / other, nan=1), _MIN_WEIGHT, 1)[self._groups])

    def directions(self, random: np.random.Generator, seeds: int) -> dict[str, Floats]:
        """Return each kind of random directions, by seed, pair and entry.

        "groups" move one group each, in turn. "signs" move all entries. So do "stretches", whose
        signs hold for a stretch of an array, and so tell more of a gradient that is smooth there.
        """

        moves = self._moves.astype(np.float64)

        def signs(pairs: int, keeps: Floats | float = 0.0) -> Floats:
            flips = random.random((seeds, pairs, len(self.widths))) < (1 - keeps) / 2
            return np.where(np.logical_xor.accumulate(flips, axis=2), -moves, moves)

        each = self._group_count if self.is_few else _PAIRS_OF_A_KIND
        # Two seeds have the same groups, so that their scatter shows the noise.
        turns = (
            int(self._memory.get("group_turn", 0))
            + each * (np.arange(seeds)[:, None] // 2)
            + np.arange(each)
        )
        self._memory["group_turn"] = np.asarray((turns.max() + 1) % self._group_count)
        members = (turns % self._group_count)[..., None] == self._groups
        kinds = {"groups": signs(each) * members}
        if not self.is_few:
            kinds["signs"] = signs(_PAIRS_OF_A_KIND)
        if self._has_stretches:
            lengths = 2 * (max(self.sizes) / 2) ** random.random((seeds, _PAIRS_OF_A_KIND, 1))
            is_inner = np.concatenate([np.arange(size) > 0 for size in self.sizes])
            kinds["stretches"] = signs(_PAIRS_OF_A_KIND, is_inner * (1 - 1 / lengths))
        return kinds

    def measure(
        self, random: np.random.Generator, kinds: dict[str, Floats], seeds: range
    ) -> tuple[Floats, dict[str, Pairs]]:
        """Return the losses at the centre, and the pairs of each kind. A failed one has NaN.

        A kind may have directions for only the first seeds. All but "groups" have a length of their
        own, as entries that move together meet more curvature.
        """
        feasible, count = self._search.feasible, len(self.widths)
        kinds = {
            kind: own * self._memory.get(f"{kind}.length", 1.0)
            for kind, own in kinds.items()
            if own.size
        }
        moves = np.concatenate([own.reshape(-1, count) for own in kinds.values()]) * self.widths
        of_pairs = np.concatenate(
            [np.repeat(np.arange(len(d)), d.shape[1]) for d in kinds.values()]
        )
        numbers = np.concatenate([of_pairs, of_pairs, np.arange(len(seeds))])
        points = self.centre + np.concatenate([moves, -moves, np.zeros((len(seeds), count))])
        if feasible.grain.any():
            points = feasible.dithered(points, random.random((len(seeds), count))[numbers])
        points = np.clip(points, feasible.low, feasible.high)
        losses = self._search.trials.probes(points, [seeds[i] for i in numbers.tolist()])
        up, down, centres = np.split(losses, [len(moves), 2 * len(moves)])
        parts = np.array([(up - down) / 2, (up + down) / 2 - centres[of_pairs]])
        parts[:, np.isnan(parts[1])] = np.nan
        moves, found, first = (points[: len(up)] - points[len(up) : 2 * len(up)]) / 2, {}, 0
        for kind, own in kinds.items():
            rows = slice(first, first := first + own.shape[0] * own.shape[1])
            odd, even = parts[:, rows].reshape(2, *own.shape[:2])
            found[kind] = Pairs(own, moves[rows].reshape(own.shape), odd, even)
        return centres, found

    def adapt(self, found: dict[str, Pairs]) -> None:
        """Change the widths, and the lengths of the other kinds, for the next iteration."""
        memory, pairs = self._memory, found["groups"]
        sizes = np.bincount(self._groups[self._moves])
        everything = sizes.sum(keepdims=True)
        for kind in found.keys() - {"groups"}:
            bend = self._bends(kind, found[kind], np.zeros(found[kind].odd.size, int), everything)[
                0
            ]
            length = memory.get(f"{kind}.length", 1.0) * math.exp(_MIN_RATE * (self._bend - bend))
            memory[f"{kind}.length"] = np.clip(length, len(self.widths) ** -0.5, 1.0)
        groups = self._groups[np.abs(pairs.directions).argmax(axis=2).ravel()]
        bends = self._bends("groups", pairs, groups, sizes)
        bends = np.where(self._can_look_closer(pairs, groups, sizes), _MAX_BEND, bends)
        looks = memory.get("looks", np.zeros(self._group_count))
        # A width is halved until it is first found fit, and then changes ever more slowly.
        can_narrow = np.bincount(self._groups[self._kept > self._least], minlength=len(looks)) > 0
        is_too_wide = (looks == 0) & (bends > (1 + self._bend) / 2) & can_narrow
        rates = np.maximum(_MIN_RATE, (looks + 4) ** -0.5)
        growth = np.where(is_too_wide, 0.5, np.exp(rates * np.nan_to_num(self._aim - bends)))
        memory["widths"] = self._kept * growth[self._groups]
        memory["looks"] = looks + ~(is_too_wide | np.isnan(bends))
        for name in ("groups.spread", "groups.scatter"):
            memory[name] = np.where(is_too_wide, np.nan, memory[name])

    def _can_look_closer(
        self, pairs: Pairs, groups: NDArray[np.intp], sizes: NDArray[np.intp]
    ) -> NDArray[np.bool_]:
        """Mark the single entries that are pressed against a bound by a slope far above the noise.

        The best value may lie nearer to the bound than their pairs can tell.
        """
        counts = np.maximum(np.bincount(groups, minlength=len(sizes)), 1)
        slopes = np.nan_to_num(pairs.odd * pairs.directions.sum(axis=2)).ravel()
        means, squares = (
            np.bincount(groups, own, len(sizes)) / counts for own in (slopes, slopes**2)
        )
        inwards = np.sign(self.centre - self._x)
        is_open = self._is_pressed & (self._kept > _CLOSEST_SHARE * self._most)
        pushes = np.bincount(self._groups[self._moves], (inwards * is_open)[self._moves]) * means
        return np.asarray((sizes == 1) & (counts > 1) & (pushes > np.sqrt(_SURE_SHARE * squares)))

    def _bends(
        self, kind: str, pairs: Pairs, groups: NDArray[np.intp], sizes: NDArray[np.intp]
    ) -> Floats:
        """Return each group's even part over its odd one, or NaN if no pair was of that group.

        With many entries, each as straight as one alone, that ratio is 1 if they act as one, and
        the root of their number if they act apart. It is divided by the geometric mean of the two.
        """
        count = len(sizes)

        def means(values: Floats) -> Floats:
            totals = np.bincount(groups, np.nan_to_num(values).ravel(), count)
            return totals / np.bincount(groups, minlength=count)

        def pooled(name: str, new: Floats) -> Floats:
            old = self._memory.get(name, new)
            mixed = _SPREAD_MEMORY * old + (1 - _SPREAD_MEMORY) * new
            self._memory[name] = np.where(np.isnan(mixed), np.fmax(old, new), mixed)
            return self._memory[name]

        with np.errstate(all="ignore"):
            squares, even = pooled(f"{kind}.spread", means(pairs.odd**2)), means(pairs.even)
            seen = np.bincount(groups, minlength=count)
            scatter = means((pairs.even.ravel() - even[groups]) ** 2) * seen / (seen - 1)
            noise = np.sqrt(pooled(f"{kind}.scatter", scatter) / seen)
            # A concave response is bent too, but the size of noise alone must not pass for that.
            even = np.where(even < -_SURELY * noise, -even, even) / sizes**0.25
            bends = np.clip(
                np.where(even == 0, 0.0, even / np.sqrt(squares)), -_MAX_BEND, _MAX_BEND
            )
            # A pair that failed was too wide.
            return np.asarray(bends + _MAX_BEND * means(1.0 * np.isnan(pairs.odd)))
