"""Warns of slips that show in a function's source, and that no run would tell of."""

import ast
import functools
import linecache
import sys
import warnings
from collections.abc import Callable, Iterator
from types import CodeType
from typing import Any

from simgrad._backends.common.snapshot.code import is_library

_GENERATORS = {"default_rng", "RandomState", "Random"}
_FUNCTIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.Lambda)
_FIXED_SEED = (
    "this generator has a fixed seed, so all replications share its numbers, and the intervals "
    "leave their noise out. Draw from `rng`, or make fixed data beforehand, outside the function."
)
_TIMEOUT = "no process waits for this timeout, so it takes no time. Write yield before it."
_REQUEST = (
    "this process never waits for its request, so it goes on even if the resource is taken. "
    "Write `with resource.request() as turn:`, and then `yield turn`."
)
# Python's record of the warnings that it has shown, for each file.
_SHOWN: dict[str, dict[Any, Any]] = {}

_Slips = tuple[tuple[int, str], ...]


def warn_of_slips(function: Callable[..., object]) -> None:
    while isinstance(function, functools.partial):
        function = function.func
    code, scope = getattr(function, "__code__", None), getattr(function, "__globals__", {})
    if code is None or is_library(scope.get("__name__", "__main__")):
        return
    file, slips = code.co_filename, _Slips()
    if not _GENERATORS.isdisjoint(_names_in(code)):
        constants = frozenset(name for name, own in scope.items() if type(own) is int)
        slips += _fixed_seeds("".join(linecache.getlines(file)), code.co_firstlineno, constants)
    if "simpy" in sys.modules:  # Its processes may be anywhere in the file.
        slips += _missing_yields("".join(linecache.getlines(file)))
    for line, text in slips:
        warnings.warn_explicit(text, UserWarning, file, line, registry=_SHOWN.setdefault(file, {}))


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names_in(inner)


def _functions_in(source: str) -> list[ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda]:
    try:
        return [node for node in ast.walk(ast.parse(source)) if isinstance(node, _FUNCTIONS)]
    except SyntaxError:  # The file has changed, or is a notebook's cell.
        return []


def _own_nodes(node: ast.AST) -> Iterator[ast.AST]:
    """Yield what is in a function, but not in the functions that it defines."""
    for child in ast.iter_child_nodes(node):
        if not isinstance(child, _FUNCTIONS):
            yield child
            yield from _own_nodes(child)


def _called(node: ast.AST) -> str | None:
    called = node.func if isinstance(node, ast.Call) else None
    return getattr(called, "attr", None) or getattr(called, "id", None)


@functools.lru_cache(maxsize=64)
def _fixed_seeds(source: str, first_line: int, constants: frozenset[str]) -> _Slips:
    """`constants` are the globals that hold whole numbers."""
    found = []
    for function in _functions_in(source):
        if (
            min(n.lineno for n in [function, *getattr(function, "decorator_list", ())])
            != first_line
        ):
            continue
        nodes = list(ast.walk(function))
        local = {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
        fixed = constants - local - {n.arg for n in nodes if isinstance(n, ast.arg)}
        for node in nodes:
            if isinstance(node, ast.Call) and _called(node) in _GENERATORS:
                for seed in [*node.args, *(own.value for own in node.keywords)][:1]:
                    is_number = isinstance(seed, ast.Constant) and seed.value is not None
                    if is_number or getattr(seed, "id", None) in fixed:
                        found.append((node.lineno, _FIXED_SEED))
    return tuple(found)


@functools.lru_cache(maxsize=64)
def _missing_yields(source: str) -> _Slips:
    found = []
    for function in _functions_in(source) if "yield" in source else ():
        nodes = list(_own_nodes(function))
        if not any(isinstance(node, ast.Yield | ast.YieldFrom) for node in nodes):
            continue
        dropped = [node.value for node in nodes if isinstance(node, ast.Expr)]
        found += [(own.lineno, _TIMEOUT) for own in dropped if _called(own) == "timeout"]
        read = {
            node.id
            for node in ast.walk(function)
            if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Load) and node not in dropped
        }
        found += [
            (node.context_expr.lineno, _REQUEST)
            for node in nodes
            if isinstance(node, ast.withitem)
            and _called(node.context_expr) == "request"
            and isinstance(node.optional_vars, ast.Name | None)
            and getattr(node.optional_vars, "id", None) not in read
        ]
    return tuple(found)
