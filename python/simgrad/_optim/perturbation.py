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

from simgrad._base.arrays import Floats
from simgrad._optim.checkpoint import Memory, running_mean
from simgrad._optim.search import Search
from simgrad._protocol.parameters import typical_sizes

# The widest perturbation is this many steps at first, and this share of that at the end.
_WIDTH_IN_STEPS = 4.0
_LAST_SHARE_OF_WIDTH = 0.25
_MIN_SHARE_OF_WIDTH = 1e-5
_SHARE_AT_A_BOUND = 0.25
_FIRST_BEND, _LAST_BEND = 0.6, 0.25
_MIN_RATE = 0.15
_SPREAD_MEMORY = 0.8
_MAX_AXES = 3
_MIN_SMOOTH_LENGTH = 8


class Pairs(NamedTuple):
    """`directions` is by seed, pair and entry, in widths. The others are by seed and pair."""

    directions: Floats
    odd: Floats
    even: Floats


class Perturbation:
    """`share` is how much of the descent is done, and `step_size` that of its first steps."""

    def __init__(self, search: Search, x: Floats, share: float, step_size: float) -> None:
        self._search, self._memory, feasible = search, search.memory, search.feasible
        self._bend = _FIRST_BEND + share * (_LAST_BEND - _FIRST_BEND)
        parameters = search.trials.problem.simulation.parameters
        self.sizes = [parameter.start.size for parameter in parameters]
        self._blocks = np.repeat(np.arange(len(self.sizes)), self.sizes)
        room = (feasible.high - feasible.low) / 2
        first = np.minimum(_WIDTH_IN_STEPS * step_size * feasible.scale(x), room)
        self._least = np.minimum(np.maximum(_MIN_SHARE_OF_WIDTH * first, feasible.grain), room)
        self._most = np.maximum(first * _LAST_SHARE_OF_WIDTH**share, self._least)
        if (kept := self._memory.get("widths")) is None:  # Without bounds, the scale is a guess.
            kept = np.where(np.isfinite(room), first, typical_sizes(parameters, x) / 2)
        self._kept = np.clip(kept, self._least, self._most)
        inside = np.minimum(x - feasible.low, feasible.high - x)
        self.widths = np.maximum(
            np.clip(inside, _SHARE_AT_A_BOUND * self._kept, self._kept), self._least
        )
        self.centre = np.clip(x, feasible.low + self.widths, feasible.high - self.widths)

    @property
    def narrowing(self) -> Floats:
        """The share of the widest perturbation that the curvature has left to each entry."""
        return np.asarray(self._kept / np.where(self._most > 0, self._most, 1.0))

    @property
    def step(self) -> Floats:
        """How far each entry is to move at a time."""
        return self.widths / _WIDTH_IN_STEPS

    @property
    def is_few(self) -> bool:
        return np.count_nonzero(self.widths) <= _MAX_AXES

    def signs(self, random: np.random.Generator, seeds: int) -> Floats:
        """Return the axes if they are few. Else each entry has a random sign in half the pairs."""
        moves, count = self.widths > 0, len(self.widths)
        if self.is_few:
            axes = np.flatnonzero(moves)[:, None] == np.arange(count)
            return np.tile(axes.astype(float), (seeds, 1, 1))
        # Halves that keep the parameters whole tell which of them is curved.
        by_entry = random.random((seeds, count)) < 0.5
        by_block = (
            random.permuted(np.tile(np.arange(len(self.sizes)), (seeds, 1)), axis=1) % 2
        ) > 0
        second = by_block[:, self._blocks] if len(self.sizes) > 1 else ~by_entry
        if 0 < np.count_nonzero(whole := self._search.feasible.grain) < count:
            # A whole entry cannot narrow, so its curvature must not be put down to the others.
            halves = [
                own & kind for kind in (whole > 0, whole == 0) for own in (by_entry, ~by_entry)
            ]
        else:
            second = second if len(self.sizes) > 1 else random.random((seeds, count)) < 0.5
            halves = [by_entry, ~by_entry, second, ~second]
        chosen = np.stack(halves, axis=1) & moves
        return np.where(random.random(chosen.shape) < 0.5, 1.0, -1.0) * chosen

    def stretches(self, random: np.random.Generator, seeds: int) -> Floats:
        """Return directions whose signs hold for a stretch of an array, if there is a long one."""
        if (longest := max(self.sizes)) < _MIN_SMOOTH_LENGTH:
            return np.empty((seeds, 0, len(self.widths)))
        lengths = 2 * (longest / 2) ** random.random((seeds, 2, 1))
        flips = random.random((seeds, 2, len(self.widths))) < 0.5 / lengths
        firsts = np.cumsum([0, *self.sizes[:-1]])
        flips[..., firsts] = random.random((seeds, 2, len(firsts))) < 0.5
        return np.asarray(
            (1.0 - 2.0 * np.logical_xor.accumulate(flips, axis=2)) * (self.widths > 0)
        )

    def measure(
        self, random: np.random.Generator, kinds: dict[str, Floats], seeds: range
    ) -> tuple[Floats, dict[str, Pairs]]:
        """Return the losses at the centre, and the pairs of each kind. A failed one has NaN.

        A kind may have directions for only the first seeds. All but "signs" have a length of their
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
        found = {}
        for kind, own in kinds.items():
            both, parts = np.split(parts, [own.shape[0] * own.shape[1]], axis=1)
            found[kind] = Pairs(own, *both.reshape(2, *own.shape[:2]))
        return centres, found

    def adapt(self, found: dict[str, Pairs]) -> bool:
        """Change the widths for the next iteration. Return whether these were fit to step by."""
        memory = self._memory
        memory["looks"] = memory.get("looks", np.zeros(())) + 1
        rate = max(_MIN_RATE, float(memory["looks"]) ** -0.5)
        for kind, pairs in found.items():
            if kind != "signs":
                bend = abs(self._bends(kind, pairs, np.ones((pairs.odd.size, 1)))[0])
                length = memory.get(f"{kind}.length", 1.0) * math.exp(rate * (self._bend - bend))
                memory[f"{kind}.length"] = np.clip(length, len(self.widths) ** -0.5, 1.0)
        pairs = found["signs"]
        bends = self._bends("signs", pairs, np.abs(pairs.directions.reshape(pairs.odd.size, -1)))
        # Each of many entries is mostly told of the others' curvature, so they move as a group.
        by_block = (np.bincount(self._blocks, bends) / np.maximum(self.sizes, 1))[self._blocks]
        pooled = bends.mean() + min(1, 4 / len(self.sizes)) * (by_block - bends.mean())
        bends = pooled + min(1, 4 / len(bends)) * (bends - by_block)
        memory["widths"] = self._kept * np.exp(rate * np.clip(self._bend - bends, -2, 1))
        if "is_settled" not in memory:
            too_wide = (bends > (1 + self._bend) / 2) & (self._kept > self._least)
            if too_wide.any():
                memory["widths"] = np.where(too_wide, self._kept / 2, self._kept)
                _forget(memory, "looks", *(f"{kind}.spread" for kind in found))
                return False
            memory["is_settled"] = np.ones(())
        return True

    def _bends(self, kind: str, pairs: Pairs, members: Floats) -> Floats:
        """Return the even part over the odd one, for each column of `members`, which marks pairs.

        A failed pair was too wide. The even part is taken less its standard error until the widths
        have settled, as they are halved by it.
        """
        failed = np.isnan(pairs.odd).ravel()
        odd, even = np.nan_to_num(pairs.odd).ravel(), np.nan_to_num(pairs.even).ravel()
        shares = members / np.maximum(members.sum(axis=0), 1)
        spread = np.sqrt(
            running_mean(self._memory, f"{kind}.spread", odd**2 @ shares, _SPREAD_MEMORY)
        )
        mean = even @ shares
        if "is_settled" not in self._memory:
            mean = mean - np.sqrt(np.maximum(even**2 @ shares - mean**2, 0) / len(pairs.odd))
        bends = np.divide(mean, spread, out=2.0 * np.sign(mean), where=spread > 0)
        return np.asarray(np.clip(bends, -3, 3) + 2 * (failed @ shares))


def _forget(memory: Memory, *names: str) -> None:
    for name in names:
        memory.pop(name, None)
