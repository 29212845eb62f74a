"""Reading stored results, and keeping a record of the files that a job reads."""

import contextlib
import gzip
import json
import os
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import Any, TypeVar

from simgrad._base.errors import InputError

Result = TypeVar("Result")

_MAX_JSON_BYTES = 512 << 20
_records: ContextVar[tuple[set[Path], ...]] = ContextVar("records", default=())


def is_file(path: Path) -> bool:
    """`Path.is_file` raises an error for a name that is too long, which a damaged file may give."""
    return os.path.isfile(path)  # noqa: PTH113


@contextlib.contextmanager
def recording_reads() -> Iterator[set[Path]]:
    """Yield a set that gains each table, settings file, model file or result that is read."""
    record: set[Path] = set()
    token = _records.set((*_records.get(), record))
    try:
        yield record
    finally:
        _records.reset(token)


def note_read(path: Path) -> None:
    for record in _records.get():
        record.add(path.absolute())


def with_inputs(result: Result, inputs: Iterable[Path]) -> Result:
    """Make a frozen result remember the files that it came from, so that saving it spares them."""
    object.__setattr__(result, "_inputs", tuple(inputs))
    return result


def read_unzipped(path: Path, most: int, *, is_input: bool = True) -> bytes:
    """Gzipped or not. It stops one byte past `most`, so that the caller can refuse the file."""
    if is_input:
        note_read(path)
    with path.open("rb") as file:
        zipped = file.peek(2).startswith(b"\x1f\x8b")
        return (gzip.GzipFile(fileobj=file) if zipped else file).read(most + 1)


def read_json(path: Path, *, is_input: bool = True) -> Any:
    """In any Unicode encoding, and gzipped or not."""
    try:
        data = read_unzipped(path, _MAX_JSON_BYTES, is_input=is_input)
        if len(data) <= _MAX_JSON_BYTES:
            return json.loads(data)
        reason = f"it is larger than {_MAX_JSON_BYTES >> 20} MiB"
    except json.JSONDecodeError as error:
        reason = f"line {error.lineno} is not JSON ({error.msg})"
    except (OSError, ValueError, EOFError, RecursionError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or "it is not JSON text"
    raise InputError(f"{path}: cannot be read: {reason}.\nGive the file as simgrad wrote it.")


def read_result(
    path: str | os.PathLike[str],
    build: Callable[[Any], Result],
    *,
    kind: str,
    newest_format: int,
    what: str,
    command: str,
) -> Result:
    """From a folder, or its result.json. `what` and `command` are for the error."""
    file = Path(path) / "result.json" if Path(path).is_dir() else Path(path)
    stored = read_json(file)
    try:
        if stored["kind"] != kind:
            raise KeyError("kind")
        if stored["format_version"] <= newest_format:
            result = build(stored)
            repr(result)  # A value of the wrong kind shows here, and not in the user's code.
            return result
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError):
        raise InputError(
            f"{file}: this is not {what}, or it is damaged.\n"
            f"Give the result.json that `{command}` wrote."
        ) from None
    raise InputError(f"{file}: a newer simgrad wrote this result.\nUpgrade simgrad.")
