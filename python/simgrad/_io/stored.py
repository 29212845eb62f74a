"""Stored results. A dataclass's own types say how it is written to JSON and read back."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, ClassVar, Self, get_args

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._base.errors import InputError
from simgrad._base.files import (
    RESULT,
    as_json,
    command_of,
    json_text,
    kind_of,
    read_json,
    write_result,
)

Json = Mapping[str, Any]
Files = Mapping[str, str | bytes]
Reader = Callable[[Any, type], Any]

NOT_STORED = {"stored": False}
"""The metadata of a field that lives in memory only. A loaded result has the field's default."""


@dataclass(frozen=True, eq=False, repr=False)
class Stored:
    """A result that can be saved to a folder and loaded again.

    A subclass is a dataclass that names its `_kind`. A new field needs only a default. For any
    other change, append a function to `_migrations` that turns the last format into the new one,
    which also raises the format version.

    Attributes:
        inputs: The files that the job read, which `save` never writes over.
    """

    _kind: ClassVar[str]
    _migrations: ClassVar[tuple[Callable[[Json], Json], ...]] = ()
    # These read the types whose annotations do not say enough.
    _readers: ClassVar[Mapping[type, Reader]] = {}

    inputs: tuple[Path, ...] = field(default=(), kw_only=True, compare=False, metadata=NOT_STORED)

    def to_dict(self) -> dict[str, Any]:
        """Return the contents of result.json. A number that is not finite becomes None."""
        stored = {name: getattr(self, name) for name in _stored_names(type(self))}
        return {"format_version": len(self._migrations) + 1, "kind": self._kind, **as_json(stored)}

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write result.json, which `load` reads, and the result's tables, charts and report.

        Args:
            folder: Where the files go. They replace only an earlier result of the same kind.
        """
        stored = self.to_dict()
        files = {RESULT: json_text(stored), **self._files()}
        write_result(Path(folder), files, kind=str(kind_of(stored)), inputs=self.inputs)

    def _files(self) -> Files:
        """Return the files that go beside result.json, by name."""
        return {}

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read what `save` or the command wrote, in this release or an earlier one.

        Args:
            path: The folder, or its result.json, which may be gzipped.
        """
        from cattrs import BaseValidationError, transform_error

        file = Path(path) / RESULT if Path(path).is_dir() else Path(path)
        stored = read_json(file)
        advice = f"Give the {RESULT} that `{command_of(cls._kind)}` wrote."
        if (kind := kind_of(stored)) != cls._kind:
            found = f"a result of `{command_of(kind)}`" if kind else "not a result, or damaged"
            raise InputError(f"{file}: this is {found}.\n{advice}")
        try:
            version = stored["format_version"]
            check_version(file, version, len(cls._migrations) + 1, "result")
            for migrate in cls._migrations[version - 1 :]:
                stored = migrate(stored)
            result = cls._from_dict(stored)
            repr(result)  # Values that contradict each other fail here, not in the user's code.
        except InputError:
            raise
        except BaseValidationError as error:
            fault = f": {transform_error(error)[0].replace(' @ $.', ', at ')[:200]}"
        except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError):
            fault = ""
        else:
            return result
        raise InputError(f"{file}: this result is damaged{fault}.\n{advice}")

    @classmethod
    def _from_dict(cls, stored: Json) -> Self:
        result: Self = _reader(cls, cls._readers)(stored, cls)
        return result


def check_version(file: Path, version: object, newest: int, what: str) -> None:
    """Refuse a format from a later release. A version that never existed is a ValueError."""
    if not isinstance(version, int) or version < 1:
        raise ValueError(version)
    if version > newest:
        raise InputError(f"{file}: a newer simgrad wrote this {what}.\nUpgrade simgrad.")


def _stored_names(kind: type[Stored]) -> list[str]:
    return [own.name for own in fields(kind) if own.metadata.get("stored", True)]


def _reader(result: type[Stored], readers: Mapping[type, Reader]) -> Any:
    """Return the function that builds such a result from JSON, and checks its types."""
    from cattrs import Converter, gen  # Slow to import, and most jobs load nothing.

    converter = Converter()
    hooks = {bool: _checked, int: _checked, str: _checked, float: _number, **readers}
    for kind, hook in hooks.items():
        converter.register_structure_hook(kind, hook)
    converter.register_structure_hook_func(
        lambda kind: kind == Floats, lambda value, _: np.array(value, float)
    )
    converter.register_structure_hook_func(
        lambda kind: getattr(kind, "__origin__", None) is Sequence,
        lambda values, kind: [converter.structure(value, *get_args(kind)) for value in values],
    )
    names = {own.name for own in fields(result)}.difference(_stored_names(result))
    omitted: dict[str, Any] = dict.fromkeys(names, gen.override(omit=True))
    return gen.make_dict_structure_fn(result, converter, **omitted)


def _checked(value: object, kind: type) -> object:
    """Refuse a value of another type, which cattrs would convert, as from "no" to True."""
    if not isinstance(value, kind):
        raise TypeError
    return value


def _number(value: Any, _: type) -> float:
    """Read null as NaN. `isfinite` raises a TypeError for anything else that is no number."""
    return value if value is not None and math.isfinite(value) else math.nan
