"""Outcomes and scores: a function of one run's outputs, or text such as "max(ill) > 100"."""

import ast
import functools
import operator
from collections.abc import Callable
from itertools import starmap
from typing import Any

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._base.errors import InputError
from simgrad._base.mistakes import Mistake, explained
from simgrad._protocol.simulation import Outputs, check_output_names

Formula = str | Callable[[Outputs], Any]

_MAX_LETTERS = 1000
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv,
    ast.USub: operator.neg, ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt,
    ast.GtE: operator.ge, ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.Not: np.logical_not,
    ast.And: np.logical_and, ast.Or: np.logical_or,
}  # fmt: skip
_REDUCTIONS = ("max", "min", "sum", "mean")


def numbers_of(formula: Formula, outputs: Outputs, present: Outputs) -> Floats:
    """Return the formula's value for each run."""
    count = len(next(iter(outputs.values())))
    if isinstance(formula, str):
        with np.errstate(all="ignore"):
            found = np.asarray(_Text(formula, outputs, present).value(_parsed(formula)), float)
        if found.shape != (count,):
            raise InputError(
                f'"{formula}" gives no single number for a run.\n'
                "Name an output. Pick from an array as in ill[2], or use max, min, sum or mean."
            )
        return found
    with explained(formula):
        each = [formula({name: rows[i] for name, rows in outputs.items()}) for i in range(count)]
        if any(value is None for value in each) or np.shape(each) != (count,):
            raise Mistake(
                "this must give one number, or true or false.\n"
                'What an sg.Model observes has a row for each time: out["ill"][-1] is the last.'
            )
        return np.array(each, float)


def nearness_of(text: str, outputs: Outputs, present: Outputs) -> Floats:
    """Score each run by the margin of the outcome's comparisons, in standard deviations."""
    with np.errstate(all="ignore"):
        return np.asarray(_Text(text, outputs, present).margin(_parsed(text)), float)


@functools.lru_cache(256)
def _parsed(text: str) -> ast.expr:
    try:
        if len(text) <= _MAX_LETTERS:
            return ast.parse(text.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        pass
    raise _unreadable(text)


def _unreadable(text: str) -> InputError:
    return InputError(
        f'"{text[:80]}" cannot be read.\nWrite it as in "ill == 0" or "max(ill) > 9 and dead < 5".'
    )


class _Text:
    """Evaluates a formula's syntax tree for all runs at once. It is never run as Python."""

    def __init__(self, text: str, outputs: Outputs, present: Outputs) -> None:
        self._text, self._outputs, self._present = text, outputs, present

    def value(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=int() | float() as number) if abs(number) < 1e300:
                return np.float64(number)
            case ast.Name(id=name):
                check_output_names([name], self._outputs)
                return self._present[name]
            case ast.Subscript(value=ast.Name() as array, slice=ast.Constant(value=int(place))):
                rows = self.value(array)
                if rows.ndim > 1 and place < rows.shape[1]:
                    return rows[:, place]
            case ast.Call(ast.Name(id=how), [ast.Name(id=name)], []) if how in _REDUCTIONS:
                check_output_names([name], self._outputs)
                rows = self._outputs[name]
                return getattr(np, how)(rows.reshape(len(rows), -1), axis=1)
            case ast.UnaryOp(op, operand):
                return self._applied(op, operand)
            case ast.BinOp(left, op, right):
                return self._applied(op, left, right)
            case ast.BoolOp(op, terms):
                return 1.0 * functools.reduce(_OPERATORS[type(op)], map(self._single, terms))
            case ast.Compare(left, ops, rest):
                steps = zip(ops, [left, *rest], rest, strict=False)
                return functools.reduce(operator.mul, starmap(self._applied, steps))
        raise _unreadable(self._text)

    def margin(self, node: ast.expr) -> Any:
        match node:
            case ast.BoolOp(op, terms):
                best = np.maximum if isinstance(op, ast.Or) else np.minimum
                return functools.reduce(best, map(self.margin, terms))
            case ast.UnaryOp(ast.Not(), operand):
                return -self.margin(operand)
            case ast.Compare(left, ops, rest):
                steps = zip(ops, [left, *rest], rest, strict=False)
                return functools.reduce(np.minimum, starmap(self._comparison_margin, steps))
        return self._comparison_margin(ast.NotEq(), node, ast.Constant(0))

    def _comparison_margin(self, op: ast.cmpop, left: ast.expr, right: ast.expr) -> Any:
        margin = np.nan_to_num(self.value(left) - self.value(right), posinf=1e100, neginf=-1e100)
        margin = np.abs(margin) if isinstance(op, ast.Eq | ast.NotEq) else margin
        margin = -margin if isinstance(op, ast.Eq | ast.Lt | ast.LtE) else margin
        if np.std(margin) > 0:
            return margin / np.std(margin)
        # What is the same in all runs must not hide what differs.
        return np.where(self._applied(op, left, right), 1e100, -1e100) + 0 * margin

    def _applied(self, op: ast.AST, *operands: ast.expr) -> Any:
        if type(op) not in _OPERATORS:
            raise _unreadable(self._text)
        return 1.0 * _OPERATORS[type(op)](*map(self._single, operands))

    def _single(self, node: ast.expr) -> Any:
        found = self.value(node)
        if np.ndim(found) > 1:
            raise InputError(
                f'"{self._text}": {ast.unparse(node)} is an array.\n'
                "Pick from it as in ill[2], or use max, min, sum or mean."
            )
        return found
