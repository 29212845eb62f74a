"""The weights of a choice in an event model, prepared once for any number of draws."""

import bisect
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

from simgrad._backends.common.arithmetic import Kind
from simgrad._backends.common.distributions import ADVICE
from simgrad._backends.common.smoothing import half_steps
from simgrad._backends.event.decisions import ARITHMETIC, is_active, outcome
from simgrad._backends.event.derivatives import plain
from simgrad._base.mistakes import Mistake


class Weights:
    """`each` has the weights, and `totals` their running sums."""

    def __init__(self, each: Sequence[Any]) -> None:
        self.each, self.totals = list(each), list(itertools.accumulate(each))
        if not (min(each) >= 0 and 0 < self.totals[-1] < math.inf):
            raise Mistake(f"p needs finite weights, none negative and not all 0.\n{ADVICE}")
        self.is_active = is_active(self.totals[-1])

    @functools.cached_property
    def fixed(self) -> "Weights":
        """The same weights, without their derivatives."""
        return Weights(list(map(plain, self.each))) if self.is_active else self

    def smooth_choice(self, options: Sequence[Any], mean: Any, u: float) -> Any:
        """Return the option that `u` picks, with smooth steps to its two neighbours alone."""
        totals, total = self.fixed.totals, self.totals[-1]
        exact = options[bisect.bisect_right(self.totals, outcome(total) * u, key=outcome)]

        def smooth() -> Any:
            k = bisect.bisect_right(totals, totals[-1] * u)
            weight, start = self.each[k], self.totals[k - 1] if k else 0.0
            # The neighbours are the nearest options that have any weight.
            before = bisect.bisect_left(totals, plain(start)) if plain(start) else k
            after = bisect.bisect_right(totals, totals[k]) if totals[k] < totals[-1] else k
            below, above = (self.each[j] / (self.each[j] + weight) for j in (before, after))
            place = (total * u - start) / weight
            down, up = half_steps(ARITHMETIC, place, below, above, float(len(totals)))
            lower, own, upper = (plain(options[j]) for j in (before, k, after))
            return own - plain(exact) + down * (lower - own) + up * (upper - own)

        kind = Kind.WHOLE if ARITHMETIC.is_whole(outcome(exact)) else Kind.REAL
        return exact + ARITHMETIC.decided(0, (total,), smooth, lambda: mean, "mean", kind)
