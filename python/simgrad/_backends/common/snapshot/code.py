"""Whose code a function is, and which names from outside it uses."""

import dis
import functools
import sys
from collections.abc import Iterator
from pathlib import Path
from types import BuiltinFunctionType, CodeType, MethodDescriptorType, WrapperDescriptorType
from typing import NamedTuple

import numpy as np

_INSTALLED = {"site-packages", "dist-packages"}
_COMPILED = (BuiltinFunctionType, MethodDescriptorType, WrapperDescriptorType)


class HoldsUsersData:
    """A class of simgrad whose instances a snapshot copies. All others never change."""


class Uses(NamedTuple):
    """The names from outside a function that it uses."""

    loaded_globals: frozenset[str]
    assigned_globals: frozenset[str]
    imported: frozenset[str]
    class_attributes: frozenset[str]


def is_library(module: str) -> bool:
    """Say whether a module is Python's own or installed, and so is taken not to change."""
    package = module.partition(".")[0]
    file = getattr(sys.modules.get(package), "__file__", None)
    file = getattr(sys.modules.get(module), "__file__", file)
    return package == "simgrad" or (_is_installed(package, file) and module != "__main__")


def module_of(kind: type) -> str:
    """A class that `exec` made without a module claims to be built in, but has nothing compiled."""
    if kind.__module__ != "builtins" or any(isinstance(v, _COMPILED) for v in vars(kind).values()):
        return kind.__module__
    return "__main__" if "__module__" in vars(kind) else "builtins"


@functools.cache
def _is_installed(package: str, file: str | None) -> bool:
    if file is None:
        return package in sys.stdlib_module_names or package in sys.modules
    path, libraries = Path(file), (Path(dis.__file__).parent, Path(np.__file__).parents[1])
    return (
        path.suffix != ".py"
        or not _INSTALLED.isdisjoint(path.parts)
        or any(map(path.is_relative_to, libraries))
    )


@functools.lru_cache(1024)
def uses_of(code: CodeType) -> Uses:
    steps = [step for own in _nested(code) for step in dis.get_instructions(own)]

    def names(*operations: str) -> frozenset[str]:
        return frozenset(step.argval for step in steps if step.opname in operations)

    # STORE_NAME sets a class's own attribute, in its body.
    return Uses(
        names("LOAD_GLOBAL", "LOAD_NAME"),
        names("STORE_GLOBAL"),
        names("IMPORT_NAME"),
        names("STORE_NAME"),
    )


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)
