"""The table of smoothing rules: what each decision means in each mode, in every kind of model.

docs/smoothing.md has the equations. The C++ headers modes.hpp, blocks.hpp and draws.hpp have
the same rules. `ops` is a back end's `Arithmetic`, and a weight is a truth value that smoothing may
have moved between 0 and 1.
"""

from collections.abc import Callable
from typing import Any

from simgrad._backends.common.arithmetic import Arithmetic, Kind, Number

_TINY = 1e-18
# This is exact to 1e-7 at whole numbers. They have smooth steps of their own, and a sharper one on
# top of those would put all of the derivative into runs too rare to be seen.
_MAX_SLOPE_BETWEEN_WHOLE_NUMBERS = 32.0
_FEW_OPTIONS = 32
_MAX_WEIGHTS_OF_A_CHOICE = 2**16


def thresholded(ops: Arithmetic, weight: Number) -> Number:
    """Round a weight that is within the mode's threshold of 0 or 1."""
    if (threshold := ops.threshold) is None:
        return weight
    weight = ops.select(ops.greater(threshold, ops.stop_gradient(weight)), 0.0, weight)
    return ops.select(ops.greater(threshold, 1.0 - ops.stop_gradient(weight)), 1.0, weight)


def weight_of_greater(ops: Arithmetic, a: Number, b: Number, scale: Number | None = None) -> Number:
    """Return the smooth weight of a > b."""
    if ops.mode_name != "exact":
        if ops.is_uniform(b):
            return weight_of_success(ops, a, b, scale)
        if ops.is_uniform(a):
            return 1.0 - weight_of_success(ops, b, a, scale)
    # Whole numbers are compared half way between, or a tie would weigh a half.
    difference = a - b - 0.5 if ops.is_whole(a, b) else a - b
    steepness = ops.steepness(scale, difference, a, b)
    if ops.mode_name == "smooth" and ops.is_whole(a, b):
        steepness = ops.minimum(steepness, _MAX_SLOPE_BETWEEN_WHOLE_NUMBERS)
    return thresholded(ops, ops.logistic(difference * steepness))


def weight_of_success(ops: Arithmetic, p: Number, u: Number, scale: Number | None = None) -> Number:
    """Return the smooth weight of u < p: a logistic in u, placed so that its mean over u is p."""
    slope, p = _scaled_slope(ops, scale), ops.clip_to_unit(p)
    margin = (p - u) * slope

    def odds(probability: Number, margin: Number) -> Number:
        return ops.expm1(probability * -slope) * ops.logistic(margin)

    yes, no = odds(p, margin), odds(1.0 - p, -margin)
    return thresholded(ops, yes / (yes + no))


def _scaled_slope(ops: Arithmetic, scale: Number | None) -> Number:
    return ops.slope if scale is None else ops.slope / scale


def jumping(ops: Arithmetic, value: Number, *inputs: Number) -> Number:
    """Mark a value that is exact in every mode, but may jump as its inputs move."""
    if not ops.depends_on_parameters(*inputs):
        return value
    return ops.decided(value, inputs, lambda: value, role="lookup", kind=Kind.REAL)


def greater(ops: Arithmetic, a: Number, b: Number, scale: Number | None = None) -> Number:
    return ops.decided(ops.greater(a, b), (a, b), lambda: weight_of_greater(ops, a, b, scale))


def sign(ops: Arithmetic, x: Number) -> Number:
    zero = ops.copy(0.0)
    return greater(ops, x, zero) - greater(ops, zero, x)


def _exactly_equal(ops: Arithmetic, a: Number, b: Number) -> Number:
    return (1.0 - ops.greater(a, b)) * (1.0 - ops.greater(b, a))


def equal(ops: Arithmetic, a: Number, b: Number) -> Number:
    """Between two whole numbers the weight is linear, so a mix of two stages keeps its shares."""

    def weight() -> Number:
        difference = a - b
        below = ops.floor(ops.stop_gradient(difference))
        rising, falling = (_exactly_equal(ops, below, side) for side in (-1.0, 0.0))
        derivative = rising - falling
        return rising + falling + derivative * difference

    if ops.is_binary(a, b):
        return ops.select(a, b, 1.0 - b)
    if not ops.is_whole(a, b):  # Real numbers are never near to being equal.
        return jumping(ops, _exactly_equal(ops, a, b), a, b)
    return ops.decided(_exactly_equal(ops, a, b), (a, b), weight)


def truth(ops: Arithmetic, x: Number) -> Number:
    """As in numpy, all but 0 is true. A number that can only be 0 or 1 is a weight already."""

    def weight() -> Number:
        return ops.clip_to_unit(ops.select(ops.greater(-0.5, ops.stop_gradient(x)), -x, x))

    if ops.is_binary(x):
        return x
    hard = 1.0 - _exactly_equal(ops, x, 0.0)
    return ops.decided(hard, (x,), weight) if ops.is_whole(x) else jumping(ops, hard, x)


def logical_and(ops: Arithmetic, a: Number, b: Number) -> Number:
    return truth(ops, a) * truth(ops, b)


def logical_or(ops: Arithmetic, a: Number, b: Number) -> Number:
    return ops.select(truth(ops, a), 1.0, truth(ops, b))


def where(ops: Arithmetic, condition: Number, a: Number, b: Number) -> Number:
    weight = truth(ops, condition)
    if ops.threshold is not None and ops.depends_on_parameters(weight):
        weight = thresholded(ops, weight)
    return ops.select(weight, a, b)


def maximum(ops: Arithmetic, a: Number, b: Number, scale: Number | None = None) -> Number:
    if ops.is_binary(a, b):
        return logical_or(ops, a, b)
    return _log_sum_exp(ops, ops.maximum(a, b), a, b, scale, is_above=True)


def minimum(ops: Arithmetic, a: Number, b: Number, scale: Number | None = None) -> Number:
    if ops.is_binary(a, b):
        return logical_and(ops, a, b)
    return _log_sum_exp(ops, ops.minimum(a, b), a, b, scale, is_above=False)


def _log_sum_exp(
    ops: Arithmetic, hard: Number, a: Number, b: Number, scale: Number | None, is_above: bool
) -> Number:
    """Smooth an extreme. It is written as a correction, so that no exponential overflows."""
    if ops.mode_name == "exact" or not ops.depends_on_parameters(a, b):
        return hard
    slope = _scaled_slope(ops, scale)
    odds = ops.exp(ops.absolute(a - b) * -slope)
    if ops.threshold is not None:
        odds = ops.select(ops.greater(ops.threshold, odds / (1.0 + odds)), 0.0, odds)
    correction = ops.log1p(odds) / slope
    smooth = hard + correction if is_above else hard - correction
    return ops.surrogate(smooth if ops.mode_name == "smooth" else hard, smooth, hard)


def _staircase(ops: Arithmetic, x: Number) -> Number:
    """Return a floor whose steps are logistics, stretched so that they meet half way."""
    nearest = ops.rint(x)
    rise = 0.5 + ops.tanh((x - nearest) * (0.5 * ops.slope)) * (0.5 / ops.tanh(0.25 * ops.slope))
    return nearest - 1.0 + thresholded(ops, rise)


def floor(ops: Arithmetic, x: Number) -> Number:
    if ops.is_whole(x):
        return x
    return ops.decided(ops.floor(x), (x,), lambda: _staircase(ops, x), lambda: x, kind=Kind.WHOLE)


def rint(ops: Arithmetic, x: Number) -> Number:
    if ops.is_whole(x):
        return x
    return ops.decided(ops.rint(x), (x,), lambda: floor(ops, x + 0.5), lambda: x, kind=Kind.WHOLE)


def count(
    ops: Arithmetic, drawn: Number, place: Number, below: Number, above: Number, variance: Number
) -> Number:
    """Return a count whose steps to its neighbours are those of a smooth floor.

    `place` is that of the uniform number within the probability of the count that was `drawn`.
    The half steps take up the shares `below` and `above` of that. Both halves of a step are equally
    probable, so the mean stays as it is.
    """
    down, up = half_steps(ops, place, below, above, variance)
    return drawn + up - down


def half_steps(
    ops: Arithmetic, place: Number, below: Number, above: Number, variance: Number
) -> tuple[Number, Number]:
    """Return the weights of the outcomes before and after the one that was drawn, as in `count`."""
    # The slope refers to the uniform number, so a step of low probability is a gentle one.
    steepness = 0.5 + 0.5 * ops.slope * (variance / (1.0 + variance)) / (1.0 + variance)

    def half_step(distance: Number, width: Number) -> Number:
        share = ops.minimum((distance + _TINY) / (width + _TINY), 1.0)
        return thresholded(ops, 0.5 - 0.5 * ops.tanh(steepness * share) / ops.tanh(steepness))

    return half_step(place, below), half_step(1.0 - place, above)


def is_large_choice(draws: int, options: int) -> bool:
    """Return whether a weight for each draw and option would cost too much."""
    return options > _FEW_OPTIONS and draws * options > _MAX_WEIGHTS_OF_A_CHOICE


def ceil(ops: Arithmetic, x: Number) -> Number:
    return x if ops.is_whole(x) else -floor(ops, -x)


def trunc(ops: Arithmetic, x: Number) -> Number:
    return x if ops.is_whole(x) else ops.select(ops.greater(0.0, x), ceil(ops, x), floor(ops, x))


def round_to(ops: Arithmetic, x: Number, decimals: int) -> Number:
    unit = 10.0 ** abs(decimals)
    if decimals < 0:
        return rint(ops, x / unit) * unit
    return rint(ops, x * unit) / unit if decimals else rint(ops, x)


def _quotient(ops: Arithmetic, a: Number, b: Number) -> Number:
    """Smoothed whole numbers have fractions, so the steps of their quotient lie half way."""
    return (a + (ops.greater(b, 0.0) - 0.5) if ops.is_whole(a, b) else a) / b


def floor_divide(ops: Arithmetic, a: Number, b: Number) -> Number:
    def quotient() -> Number:
        return _quotient(ops, a, b)

    hard = ops.floor_divide(a, b)
    return ops.decided(hard, (a, b), lambda: _staircase(ops, quotient()), quotient, kind=Kind.WHOLE)


def remainder(ops: Arithmetic, a: Number, b: Number) -> Number:
    """It wraps exactly in every mode, as a position on a ring does."""
    if ops.mode_name == "smooth" and ops.depends_on_parameters(a, b) and ops.is_whole(a, b):
        return a - ops.floor(_quotient(ops, a, b)) * b
    return jumping(ops, ops.remainder(a, b), a, b)


def pairwise(combine: Callable[[Any, Any], Any], rows: Any) -> Any:
    """Reduce an array to one row by combining its halves.

    The order decides how a tie, or a straight-through extreme, shares out its derivative.
    """
    odd_rows = []
    while len(rows) > 1:
        half = len(rows) // 2
        odd_rows += [rows[-1:]] if len(rows) % 2 else []
        rows = combine(rows[:half], rows[half : 2 * half])
    for odd in odd_rows:
        rows = combine(rows, odd)
    return rows


CONDITIONS: dict[str, Callable[..., Number]] = {
    "greater": greater,
    "less": lambda ops, a, b: greater(ops, b, a),
    "greater_equal": lambda ops, a, b: 1.0 - greater(ops, b, a),
    "less_equal": lambda ops, a, b: 1.0 - greater(ops, a, b),
    "equal": equal,
    "not_equal": lambda ops, a, b: 1.0 - equal(ops, a, b),
    "logical_and": logical_and,
    "logical_or": logical_or,
    "logical_xor": lambda ops, a, b: 1.0 - equal(ops, truth(ops, a), truth(ops, b)),
    "logical_not": lambda ops, x: 1.0 - truth(ops, x),
}
"""The rules that give a truth value, by numpy's names."""

RULES: dict[str, Callable[..., Number]] = CONDITIONS | {
    "where": where,
    "maximum": maximum,
    "minimum": minimum,
    "sign": sign,
    "floor": floor,
    "ceil": ceil,
    "rint": rint,
    "trunc": trunc,
    "floor_divide": floor_divide,
    "remainder": remainder,
}
"""All rules, by numpy's names. `clip` and `abs` have none: they are exact in every mode."""
