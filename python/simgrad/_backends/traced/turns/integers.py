"""Computes with integers where the values are known to be whole, as indices and counts are.

A whole value has its usual floating-point form too, which LLVM drops if nothing reads it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from simgrad._backends.traced.turns.arithmetic import NAN
from simgrad._backends.traced.turns.ir import Code, Place


class Whole(NamedTuple):
    """An integer from `low` to `high`, unless `is_nan` holds. It is in that range even then."""

    value: Place
    low: int
    high: int
    is_nan: str = "false"


class Integers:
    """Knows the integer form of floating-point values, by their names."""

    def __init__(self, code: Code) -> None:
        self._code, self._forms = code, dict[str, Whole]()
        self._largest = 2 ** (np.finfo(code.dtype).nmant + 1)

    def form(self, value: str) -> Whole | None:
        return self._forms.get(value)

    def real(self, whole: Whole) -> str:
        c = self._code
        if isinstance(whole.value, int):
            value = c.number(whole.value)
        else:
            value = c.let(f"sitofp i64 {whole.value} to {c.real}")
        self._forms[value := c.select(whole.is_nan, NAN, value)] = whole
        return value

    def number(self, value: float) -> str:
        is_whole = abs(value) <= self._largest and value % 1 == 0
        if not is_whole or (value == 0 and math.copysign(1, value) < 0):
            return self._code.number(value)
        return self.real(Whole(int(value), int(value), int(value)))

    def computed(self, name: str, operands: list[str], is_whole: bool = False) -> str | None:
        """Return an operation's result, if integers help. `is_whole` vouches for it."""
        c, forms = self._code, [self.form(operand) for operand in operands]
        if name == "select" and (weight := forms[0]) and weight.low >= 0 and weight.high <= 1:
            is_first = c.negated(c.are_equal(weight.value, 0))
            return c.select(weight.is_nan, NAN, c.select(is_first, operands[1], operands[2]))
        if name == "index_if" and forms[1] and forms[1].is_nan == "false":
            return operands[1]
        found = None
        if len(known := list(filter(None, forms))) == len(forms) and name in _RULES:
            if found := _RULES[name](c, *known):
                for own in known:
                    found = found._replace(is_nan=c.either(found.is_nan, own.is_nan))
        elif name == "greater":
            is_greater, is_nan = (c.compare(relation, *operands) for relation in ("ogt", "uno"))
            found = Whole(c.select(is_greater, 1, 0, "i64"), 0, 1, is_nan)
        elif name == "checked" and is_whole and forms[1] and forms[2]:
            value, low, high = operands
            fits = c.both(c.compare("oge", value, low), c.compare("ole", value, high))
            whole = c.select(fits, c.let(f"fptosi {c.real} {value} to i64"), forms[1].low, "i64")
            found = Whole(whole, forms[1].low, forms[2].high, c.negated(fits))
        if found is None or max(-found.low, found.high) > self._largest:
            return None
        return self.real(found)


def _compared(c: Code, relation: str, a: Whole, b: Whole) -> str:
    return c.let(f"icmp {relation} i64 {a.value}, {b.value}")


def _add(c: Code, a: Whole, b: Whole) -> Whole:
    return Whole(c.plus(a.value, b.value), a.low + b.low, a.high + b.high)


def _subtract(c: Code, a: Whole, b: Whole) -> Whole:
    return Whole(c.let(f"sub i64 {a.value}, {b.value}"), a.low - b.high, a.high - b.low)


def _multiply(c: Code, a: Whole, b: Whole) -> Whole | None:
    """A product of 0 and a negative number is -0, which no integer is."""
    if min(a.low, b.low) < 0 and max(a.low, b.low) <= 0:
        return None
    ends = [x * y for x in (a.low, a.high) for y in (b.low, b.high)]
    return Whole(c.let(f"mul i64 {a.value}, {b.value}"), min(ends), max(ends))


def _floor_divide(c: Code, a: Whole, b: Whole) -> Whole | None:
    """A shift by a multiple of the divisor makes the dividend positive."""
    if not 0 < b.low == b.high:
        return None
    shift = max(-(a.low // b.low), 0)
    quotient, _ = c.divided(c.plus(a.value, shift * b.low), b.low)
    return Whole(c.plus(quotient, -shift), a.low // b.low, a.high // b.low)


def _remainder(c: Code, a: Whole, b: Whole) -> Whole | None:
    if not 0 < b.low == b.high:
        return None
    _, rest = c.divided(c.plus(a.value, max(-(a.low // b.low), 0) * b.low), b.low)
    return Whole(rest, 0, b.low - 1)


def _extreme(relation: str, pick: Callable[[int, int], int]) -> Callable[..., Whole]:
    def rule(c: Code, a: Whole, b: Whole) -> Whole:
        value = c.select(_compared(c, relation, a, b), a.value, b.value, "i64")
        return Whole(value, pick(a.low, b.low), pick(a.high, b.high))

    return rule


def _checked(c: Code, a: Whole, low: Whole, high: Whole) -> Whole:
    if low.high <= a.low and a.high <= high.low:
        return a._replace(is_nan="false")
    return a._replace(is_nan=c.either(_compared(c, "slt", a, low), _compared(c, "sgt", a, high)))


_RULES: dict[str, Callable[..., Whole | None]] = {
    "add": _add,
    "subtract": _subtract,
    "multiply": _multiply,
    "floor_divide": _floor_divide,
    "remainder": _remainder,
    "maximum": _extreme("sgt", max),
    "minimum": _extreme("slt", min),
    "greater": lambda c, a, b: Whole(c.select(_compared(c, "sgt", a, b), 1, 0, "i64"), 0, 1),
    "checked": _checked,
}
