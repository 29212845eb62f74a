"""Writing files so that nothing is lost, and users' text stays text."""

import contextlib
import csv
import io
import json
import os
import secrets
import signal
import tempfile
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from simgrad._errors import InputError

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def check_writable(folder: Path) -> None:
    """Fail now, not after a long job, if files cannot be written there. Nothing is left behind."""
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    with _explained(folder):
        tempfile.TemporaryFile(dir=existing).close()


def write_files(folder: Path, texts: Mapping[str, str]) -> None:
    """Write all files beside their targets first, and only then put them in place."""
    staged: dict[Path, Path] = {}
    with _explained(folder), interrupts_held():
        try:
            for name, text in texts.items():
                target = folder / name
                target.parent.mkdir(parents=True, exist_ok=True)
                draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}.part")
                with draft.open("x", encoding="utf-8", errors="replace", newline="") as file:
                    staged[draft] = target
                    file.write(text)
                    file.flush()
                    os.fsync(file.fileno())
            for draft, target in staged.items():
                draft.replace(target)
        finally:
            for draft in staged:
                draft.unlink(missing_ok=True)


@contextlib.contextmanager
def _explained(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{folder}: files cannot be written there ({error.strerror}).\nChoose another folder."
        ) from None


@contextlib.contextmanager
def interrupts_held() -> Iterator[None]:
    """Let a short piece of work finish before Ctrl-C takes effect."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    received: list[int] = []
    previous = signal.signal(signal.SIGINT, lambda number, _: received.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
    if received:
        signal.raise_signal(signal.SIGINT)


def json_text(value: object) -> str:
    return json.dumps(value, indent=2, allow_nan=False) + "\n"


def csv_text(rows: Iterable[Sequence[str | float]]) -> str:
    """Text that a spreadsheet would run as a formula gets an apostrophe before it."""
    text = io.StringIO()
    for row in rows:
        csv.writer(text).writerow(_cell(value) for value in row)
    return text.getvalue()


def _cell(value: str | float) -> str:
    if not isinstance(value, str):
        return f"{value:.10g}"
    return f"'{value}" if value.lstrip(" ").startswith(_FORMULA_STARTS) else value
