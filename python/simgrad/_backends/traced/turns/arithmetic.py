"""The code of the elementwise operations. They mean what those in kernels.isa.cpp do."""

import math
from collections.abc import Callable

import numpy as np

from simgrad import _core
from simgrad._backends.traced.turns.ir import Code, double

Rule = Callable[..., str]
_ZERO, _HALF, _ONE, NAN = map(double, (0.0, 0.5, 1.0, math.nan))


def _instruction(name: str) -> Rule:
    return lambda c, a, b: c.compute(name, a, b)


def _intrinsic(name: str) -> Rule:
    return lambda c, a: c.intrinsic(name, a)


def _library(name: str) -> Rule:
    return lambda c, *operands: c.call(name, *operands)


def _quantile(name: str) -> Rule:
    return lambda c, a, b, third=_ZERO: c.call(_core.quantile_address(name), a, b, third)


def _extreme(first: str, second: str) -> Rule:
    def rule(c: Code, a: str, b: str) -> str:
        other = c.select(c.compare(second, a, b), b, c.compute("fadd", a, b))
        return c.select(c.compare(first, a, b), a, other)

    return rule


def _greater(c: Code, a: str, b: str) -> str:
    return c.select(c.compare("uno", a, b), NAN, c.select(c.compare("ogt", a, b), _ONE, _ZERO))


def _heaviside(c: Code, a: str, b: str) -> str:
    return c.select(c.compare("ogt", a, b), _ONE, c.select(c.compare("olt", a, b), _ZERO, _HALF))


def _within(c: Code, a: str, low: str, high: str) -> str:
    return c.both(c.compare("oge", a, low), c.compare("ole", a, high))


def _clip_to_unit(c: Code, a: str) -> str:
    below = c.select(c.compare("ogt", a, _ONE), _ONE, a)
    return c.select(c.compare("olt", a, _ZERO), _ZERO, below)


def _select(c: Code, weight: str, a: str, b: str) -> str:
    rest = c.compute("fmul", c.compute("fsub", _ONE, weight), b)
    mix = c.compute("fadd", c.compute("fmul", weight, a), rest)
    taken = c.select(c.compare("oeq", weight, _ONE), a, mix)
    return c.select(c.compare("oeq", weight, _ZERO), b, taken)


def _negative(c: Code, a: str) -> str:
    return c.let(f"fneg {c.real} {a}")


def _is_finite(c: Code, a: str) -> str:
    return c.compare("olt", c.intrinsic("fabs", a), double(math.inf))


def _logistic(c: Code, a: str) -> str:
    exponent = c.select(c.compare("ogt", a, double(60)), double(-60), _negative(c, a))
    value = c.compute("fdiv", _ONE, c.compute("fadd", _ONE, c.call("exp", exponent)))
    return c.select(c.compare("olt", a, double(-60)), _ZERO, value)


def _multiply_no_nan(c: Code, weight: str, a: str) -> str:
    return c.select(c.compare("oeq", weight, _ZERO), _ZERO, c.compute("fmul", weight, a))


def _rest(c: Code, a: str, b: str, quotient: str) -> str:
    rest = c.intrinsic("fma", _negative(c, quotient), b, a)
    return c.select(c.compare("oeq", quotient, _ZERO), a, rest)


def _is_over(c: Code, rest: str, b: str) -> str:
    """The division may round up to a whole number, which leaves a rest of the wrong sign."""
    return c.either(
        c.both(c.compare("olt", rest, _ZERO), c.compare("ogt", b, _ZERO)),
        c.both(c.compare("ogt", rest, _ZERO), c.compare("olt", b, _ZERO)),
    )


def _floor_divide(c: Code, a: str, b: str) -> str:
    quotient = c.intrinsic("floor", c.compute("fdiv", a, b))
    is_over = _is_over(c, _rest(c, a, b, quotient), b)
    whole = c.select(is_over, c.compute("fsub", quotient, _ONE), quotient)
    return c.select(c.either(_is_finite(c, a), c.compare("oeq", b, _ZERO)), whole, NAN)


def _remainder(c: Code, a: str, b: str) -> str:
    quotient = c.intrinsic("floor", c.compute("fdiv", a, b))
    found = c.variable(_rest(c, a, b, quotient))
    exact_below = double(1 / float(np.finfo(c.dtype).eps))
    with c.rarely(c.compare("ogt", c.intrinsic("fabs", quotient), exact_below)):
        c.store(c.call("fmod", a, b), found)
    rest = c.load(found)
    wrapped = c.select(_is_over(c, rest, b), c.compute("fadd", rest, b), rest)
    return c.intrinsic("copysign", wrapped, b)


def _bitwise_and(c: Code, a: str, b: str) -> str:
    def is_whole(x: str) -> str:
        fits = c.compare("olt", c.intrinsic("fabs", x), double(2.0**63))
        return c.both(fits, c.compare("oeq", c.intrinsic("floor", x), x))

    i, j = (c.let(f"fptosi {c.real} {x} to i64") for x in (a, b))
    common = c.let(f"sitofp i64 {c.let(f'and i64 {i}, {j}')} to {c.real}")
    return c.select(c.both(is_whole(a), is_whole(b)), common, NAN)


def _index_if(c: Code, weight: str, index: str) -> str:
    is_unused = c.both(c.compare("oeq", weight, _ZERO), c.compare("uno", index, index))
    return c.select(is_unused, _ZERO, index)


_IN_LIBRARY = "exp expm1 exp2 log log1p log2 log10 sin cos tanh"
_QUANTILES = "gamma gamma_derivative poisson binomial poisson_place binomial_place"

RULES: dict[str, Rule] = {
    **{name: _library(name) for name in _IN_LIBRARY.split()},
    **{name: _quantile(name) for name in _QUANTILES.split()},
    **{name: _intrinsic(name) for name in ("sqrt", "floor", "rint")},
    "copy": lambda c, a: a,
    "add": _instruction("fadd"),
    "subtract": _instruction("fsub"),
    "multiply": _instruction("fmul"),
    "divide": _instruction("fdiv"),
    "negative": _negative,
    "absolute": _intrinsic("fabs"),
    "power": _library("pow"),
    "whole_power": _library("pow"),
    "arctan": _library("atan"),
    "arctan2": _library("atan2"),
    "hypot": lambda c, a, b: c.select(c.compare("uno", a, b), NAN, c.call("hypot", a, b)),
    "logistic": _logistic,
    "maximum": _extreme("oge", "olt"),
    "minimum": _extreme("ole", "ogt"),
    "greater": _greater,
    "heaviside": _heaviside,
    "clip_to_unit": _clip_to_unit,
    "within_unit": lambda c, g, a: c.select(_within(c, a, _ZERO, _ONE), g, _ZERO),
    "checked": lambda c, a, low, high: c.select(_within(c, a, low, high), a, NAN),
    "select": _select,
    "multiply_no_nan": _multiply_no_nan,
    "finite": lambda c, a: c.select(_is_finite(c, a), a, _ZERO),
    "floor_divide": _floor_divide,
    "remainder": _remainder,
    "bitwise_and": _bitwise_and,
    "index_if": _index_if,
}
"""`rule(code, *operands)` by the operation's name."""
