"""Finds the outputs of an event model that jump as its parameters move.

Infinitesimal perturbation analysis, the pathwise gradient, is unbiased if each replication's output
is continuous in the parameters. A `max` that is written with `if` is; a count is not. The code does
not tell them apart, so a few replications are moved along segments: some at random, and some across
the nearest tie of each comparison in the code. Where an output changes by more than its derivatives
explain, bisection shows whether that is a bend or a jump. Rare paths and outcomes are forced.

A survey whose time is spent keeps to the least that crosses a tie of each comparison. Long
replications get there, and they have many ties close by.
"""

import functools
import itertools
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from simgrad._backends.common.draw_arguments import warn
from simgrad._backends.common.snapshot.replay import agree
from simgrad._backends.event.watch import Watch
from simgrad._base.arrays import Floats
from simgrad._base.mistakes import NoDerivativesError
from simgrad._base.seeds import Purpose, generator_for, seeds_for
from simgrad._gradients.jump_search import jump_by_slopes
from simgrad._gradients.time_limit import work_clock
from simgrad._gradients.verdicts import REACH, Survey, box_around, sizes_of
from simgrad._protocol.parameters import Parameter
from simgrad._protocol.simulation import Outputs

# Lengths are in units of each parameter's size.
_JITTER = 0.01
_HASTY = 0.03
_KINK_WIDTH = 0.15
_OVERSHOOT = 1.5
_RANDOM_SEGMENTS = 2
_TIES_AT_A_SITE = 2
_MAX_SITES = 40
_FLIPPED_SEEDS = 2
_SEEDS_PAST_A_PLATEAU = 4
# The survey's own seeds in turn begin each use of `rng.random()` with these, to take rare paths.
_TAILS = (0.002, 0.998, None)
# More seeds are tried, up to both limits, while some comparison has come near no tie.
_MAX_SEEDS_TO_LOOK_FURTHER = 32
_MAX_DECISIONS_PER_SEED_ASKED = 1500
# A survey's time is spent after these seconds, or as long as the runs that were asked for took.
_SECONDS = 0.4
# Haste is safe where ties are dense. A survey that has seen few may take several times as long.
_MANY_DECISIONS = 5000
_PATIENCE = 6
_SHARE_FOR_TIES = 0.4


class Sample(NamedTuple):
    """One replication. `ties` has a comparison's site, its margin and that margin's gradient."""

    values: Outputs
    derivatives: Outputs
    ties: list[tuple[Hashable, float, Floats]]


Sampler = Callable[[Floats, Watch, bool], Sample | None]
"""Runs under that watch, with ties if asked. A run that fails or takes too long gives None."""


_Seen = dict[float, tuple[Floats, Floats]]


class _Point(NamedTuple):
    values: Outputs
    derivatives: Outputs


class _Segment(NamedTuple):
    seed: int
    first: Floats
    last: Floats


class _Tie(NamedTuple):
    seed: int
    margin: float
    gradient: Floats
    move: Floats

    def is_crossed_by(self, segment: _Segment) -> bool:
        margin = self.margin + float(self.gradient @ (segment.last - segment.first))
        return self.seed == segment.seed and margin * self.margin <= 0


def jumping(
    run: Callable[[Collection[str], Floats, Watch, bool], Sample | None],
    parameters: Sequence[Parameter],
    survey: Survey,
) -> set[str]:
    """It tries the unusual seeds, and at least `count` of its own, if there is the time."""

    moved: list[bool] = []
    errors: list[Exception] = []

    def sample(x: Floats, watch: Watch, finds_ties: bool) -> Sample | None:
        def call() -> Sample | None:
            try:
                return run(survey.names, x, watch, finds_ties)
            except Exception as error:
                errors[:] = errors or [error]
                raise

        found: Sample | None = survey.attempt(call, 1)
        if not (watch.flips or np.array_equal(x, survey.x)):
            moved.append(found is not None)
        return found

    seconds = max(survey.seconds, _SECONDS)
    first = _Survey(sample, parameters, survey.x, seconds, aligns=False)
    found = first.jumps(survey.names, survey.count, survey.unusual)
    if errors and moved and not any(moved) and not isinstance(errors[0], NoDerivativesError):
        warn(
            "every run at other parameter values has failed, so the pathwise gradient could not be "
            f"tested, and misses any jump. The first failure was: {errors[0]}"
        )
    # Events that share a stream swap their numbers when they change places. Such a jump has a mean
    # of zero, which shows in that it is gone once the streams are apart.
    if doubtful := {name for name, swaps_draws in found.items() if swaps_draws}:
        second = _Survey(sample, parameters, survey.x, seconds, aligns=True)
        again = second.jumps(doubtful, max(survey.count, _RANDOM_SEGMENTS), ())
        if second.sites >= first.sites:
            return (found.keys() - doubtful) | again.keys()
    return set(found)


class _Survey:
    def __init__(
        self,
        sample: Sampler,
        parameters: Sequence[Parameter],
        x: Floats,
        seconds: float,
        aligns: bool,
    ) -> None:
        self._sample, self._aligns = sample, aligns
        # The second look must not miss what the first has found.
        self._effort = 2 if aligns else 1
        self._started, self._seconds, self._decisions = work_clock(), seconds, 0
        self._random = generator_for(Purpose.SETUP, 0)
        self._size = sizes_of(parameters, x)
        self._low, self._high = box_around(parameters, x, REACH * self._size)
        # Parameters that start equal make ties that no other point has.
        self._asked = x
        self._x = self._within(x + _JITTER * self._size * self._random.uniform(-1, 1, len(x)))
        self._bases: dict[int, _Point] = {}
        self._tails: dict[int, float | None] = {}
        self._ties: dict[Hashable, list[_Tie]] = defaultdict(list)
        self._reads_values = False
        self._straight: set[str] = set()  # These outputs have shown no effect of any tie.

    @property
    def sites(self) -> set[Hashable]:
        return set(self._ties)

    def jumps(self, names: Collection[str], count: int, unusual: Sequence[int]) -> dict[str, bool]:
        """Say, for each output that jumps, whether the draws changed their order there."""
        found: dict[str, bool] = {}
        if not self._size.any():
            return found
        seeds = seeds_for(Purpose.SETUP, 0, max(count, _MAX_SEEDS_TO_LOOK_FURTHER))
        self._tails = dict(zip(seeds, itertools.cycle(_TAILS), strict=False))
        for seed in [*unusual, *seeds[:count]]:
            self._add_base(seed)
            if self._is_spent(_SHARE_FOR_TIES):
                break
        if not (self._aligns or self._is_covered()):
            found = dict.fromkeys(self._changed_by_flips(names), False)
        self._straight = set(names) - found.keys()
        for segment in self._all_segments(count, seeds[count:]) if self._straight else ():
            at = functools.cache(functools.partial(self._point, segment))
            draws = functools.cache(functools.partial(self._draws, segment))
            length = max(self._length(segment.last - segment.first), 1e-300)
            for name in [name for name in names if name not in found]:
                seen: _Seen = {}
                slopes = functools.partial(_of, at, name, seen)
                if sides := jump_by_slopes(slopes, length, self._is_spent):
                    pairs = () if self._aligns else zip(*map(draws, sides), strict=False)
                    found[name] = any(a != b for a, b in pairs)
                if sides or _is_kinked(
                    seen, 1.0 if segment.first is self._x else _KINK_WIDTH / length
                ):
                    self._straight.discard(name)
            if len(found) == len(names):
                break
        return found

    def _watch(self, seed: int) -> Watch:
        return Watch(seed, self._aligns, tail=self._tails.get(seed))

    def _changed_by_flips(self, names: Collection[str]) -> Iterator[str]:
        """No move within reach may change a rare draw's outcome, so that is changed by force."""
        for seed in [seed for seed in self._bases if not self._tails.get(seed)][:_FLIPPED_SEEDS]:
            if not self._is_spent() and (
                flipped := self._sample(self._x, Watch(seed, False, flips=True), False)
            ):
                values = self._bases[seed].values
                yield from (k for k in names if not agree(values[k], flipped.values[k]))

    def _is_spent(self, share: float = 1.0) -> bool:
        patience = 1 if self._decisions > _MANY_DECISIONS else _PATIENCE
        return work_clock() - self._started > share * patience * self._seconds

    def _all_segments(self, count: int, further: Sequence[int]) -> Iterator[_Segment]:
        """Most jumps show on the first seeds, so the `further` ones are run only after those."""
        first, crossed = list(self._bases), {site for site, own in self._ties.items() if own}
        yield from self._segments(set(), first if self._reads_values else first[:_RANDOM_SEGMENTS])
        most = self._effort * count * _MAX_DECISIONS_PER_SEED_ASKED
        for seed in further:
            if self._is_covered() or self._decisions > most or self._is_spent():
                break
            self._add_base(seed)
        if later := [seed for seed in self._by_rarity() if seed not in first]:
            seeds = later[: None if self._reads_values else self._aligns * 2 * _RANDOM_SEGMENTS]
            yield from self._segments(crossed, seeds)
        # Where ties were crossed to no effect, something may absorb it, as a full house absorbs
        # one more customer. Long moves on other seeds get past that.
        for seed in further[-_SEEDS_PAST_A_PLATEAU:] if crossed and count else ():
            if not self._straight or self._is_spent():
                break
            yield self._long_segment(seed)

    def _long_segment(self, seed: int) -> _Segment:
        move = self._move(REACH)
        return _Segment(seed, self._within(self._x - move), self._within(self._x + move))

    def _segments(self, crossed: set[Hashable], seeds: list[int]) -> Iterator[_Segment]:
        """Cross the nearest ties of the sites not yet `crossed`, then move `seeds` at random."""
        near = (own for site, own in self._ties.items() if own and site not in crossed)
        sites = [
            sorted(own, key=lambda tie: self._length(tie.move))
            for own in itertools.islice(near, _MAX_SITES)
        ]
        tried: list[_Segment] = []
        if (is_hasty := self._is_spent(_SHARE_FOR_TIES)) and not crossed:
            # Only some crossings of one comparison may jump, so a first move crosses many.
            for seed in self._bases:
                tried.append(_Segment(seed, self._x, self._within(self._x + self._move(_HASTY))))
                yield tried[-1]
        for rank in range(self._effort * _TIES_AT_A_SITE):
            for own in (own for own in sites if rank < len(own)):
                is_crossed = any(tie.is_crossed_by(segment) for tie in own for segment in tried)
                if not (is_crossed and self._is_spent(_SHARE_FOR_TIES)):
                    tried.append(_Segment(own[rank].seed, self._x, self._x + own[rank].move))
                    yield tried[-1]
        for seed in seeds[: int(self._reads_values)] if is_hasty else seeds:
            yield self._long_segment(seed)
            if self._is_spent():
                break

    def _by_rarity(self) -> list[int]:
        """Return the seeds, from those with the most extreme outputs on."""
        if not self._bases:
            return []
        totals = np.array([[own.sum() for own in b.values.values()] for b in self._bases.values()])
        gaps = np.nan_to_num(np.abs(totals - np.median(totals, axis=0)) / np.ptp(totals, axis=0))
        return [list(self._bases)[i] for i in np.argsort(-gaps.max(axis=1), kind="stable")]

    def _move(self, length: float) -> Floats:
        signs = self._random.choice([-1.0, 1.0], len(self._x))
        return np.asarray(length * self._size * signs * self._random.uniform(0.5, 1, len(signs)))

    def _add_base(self, seed: int) -> None:
        """Run a seed at the point, and note its ties and whether the model may decide unseen."""
        base = self._sample(self._x, watch := self._watch(seed), True)
        if not base and not self._bases:  # The model may fail even this near.
            self._x = self._asked
            base = self._sample(self._x, watch := self._watch(seed), True)
        if base:
            self._bases[seed] = _Point(base.values, base.derivatives)
            for site, margin, gradient in base.ties:
                moves = self._to(margin, gradient)
                self._ties[site] += [_Tie(seed, margin, gradient, move) for move in moves]
        self._decisions += watch.decisions
        self._reads_values |= watch.reads_values

    def _is_covered(self) -> bool:
        return all(self._ties.values()) and not (self._reads_values or self._aligns)

    def _to(self, margin: float, gradient: Floats) -> list[Floats]:
        """Return a move somewhat past the tie, by Newton's step, if that is within reach."""
        signs = -np.sign(margin * np.nan_to_num(gradient))
        room = np.where(signs > 0, self._high - self._x, self._x - self._low) * signs
        change = abs(float(room @ gradient))
        return [room * min(_OVERSHOOT * abs(margin) / change, 1.0)] if change > abs(margin) else []

    def _point(self, segment: _Segment, share: float) -> _Point | None:
        """Its derivatives are along the segment."""
        move = segment.last - segment.first
        if not share and segment.first is self._x:
            point = self._bases[segment.seed]
        else:
            watch = self._watch(segment.seed)
            if (found := self._sample(segment.first + share * move, watch, False)) is None:
                return None
            point = _Point(found.values, found.derivatives)
        return point._replace(
            derivatives={name: own @ move for name, own in point.derivatives.items()}
        )

    def _draws(self, segment: _Segment, share: float) -> list[str]:
        watch = Watch(segment.seed, False, lists=True, tail=self._tails.get(segment.seed))
        self._sample(segment.first + share * (segment.last - segment.first), watch, False)
        return watch.draws

    def _within(self, x: Floats) -> Floats:
        return np.asarray(np.clip(x, self._low, self._high))

    def _length(self, move: Floats) -> float:
        return float(np.max(np.abs(move) / np.where(self._size > 0, self._size, 1.0)))


def _of(
    at: Callable[[float], _Point | None], name: str, seen: _Seen, share: float
) -> tuple[Floats, Floats] | None:
    if (point := at(share)) is not None:
        seen[share] = point.values[name], point.derivatives[name]
    return seen.get(share)


def _is_kinked(seen: _Seen, widest: float) -> bool:
    """On a short interval, the trapezoid rule misses far more at a kink than on a smooth bend."""
    for (begin, a), (end, b) in itertools.pairwise(sorted(seen.items())):
        if (width := end - begin) <= widest and a[0].shape == b[0].shape:
            miss = np.abs(b[0] - a[0] - width * (a[1] + b[1]) / 2)
            if np.any(miss > 0.05 * width * np.abs(b[1] - a[1]) + 1e-11 * np.abs(a[0])):
                return True
    return False
