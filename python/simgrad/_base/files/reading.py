"""Reading files of a bounded size, and keeping a record of the files that a job reads."""

import contextlib
import gzip
import json
import os
import zlib
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from simgrad._base.errors import InputError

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


def read_unzipped(path: Path, limit: int, *, is_input: bool = True) -> bytes:
    """Read a plain or gzipped file, up to one byte past `limit`, so that it can be refused."""
    if is_input:
        note_read(path)
    with path.open("rb") as file:
        zipped = file.peek(2).startswith(b"\x1f\x8b")
        return (gzip.GzipFile(fileobj=file) if zipped else file).read(limit + 1)


def read_json(path: Path, *, is_input: bool = True) -> Any:
    """Read a plain or gzipped JSON file in any Unicode encoding."""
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
