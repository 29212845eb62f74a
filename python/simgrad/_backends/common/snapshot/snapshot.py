"""A model as it was at one moment."""

import sys
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from simgrad._backends.common.snapshot.code import is_library
from simgrad._backends.common.snapshot.copier import read, written
from simgrad._base.payload import SentOnce


@dataclass(frozen=True, eq=False)
class Snapshot(SentOnce):
    """`homes` are installed modules that were copied too, or None if no code was copied."""

    content: tuple[Any, ...]
    homes: frozenset[str] | None = None

    def _is_own(self, module: str) -> bool:
        return module in (self.homes or ()) or not is_library(module)

    def __reduce__(self) -> tuple[Any, ...]:
        """Copied code cannot be imported by its name, so it travels whole."""
        if self.homes is None:
            return Snapshot, (self.content,)
        return _arrived, (*written(self.content, self._is_own, is_for_here=False), self.homes)


def _arrived(data: bytes, shared: list[object], homes: frozenset[str]) -> Snapshot:
    return Snapshot(read(data, shared), homes)


def copies_of(model: object, *more: object) -> Iterator[Snapshot]:
    """Yield a copy of a model with its code, and then one of its data, where they can be made."""
    modules = (kind.__module__ or "builtins" for kind in type(model).__mro__)
    live = Snapshot((model, *more), frozenset(filter(_may_be_a_home, modules)))
    for homes, is_own in ((live.homes, live._is_own), (None, None)):
        try:
            content = read(*written(live.content, is_own))
        except (
            Exception
        ):  # The user's own `__reduce__`, `__hash__` and the like may raise anything.
            continue
        yield Snapshot(content, homes)


def _may_be_a_home(module: str) -> bool:
    package = module.partition(".")[0]
    is_ours = package == "simgrad" and not module.startswith("simgrad.models")
    return not is_ours and package not in sys.stdlib_module_names
