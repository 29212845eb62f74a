"""Writes files so that neither the old ones nor the new ones are lost."""

import contextlib
import errno
import os
import secrets
import shutil
import signal
import stat
import tempfile
import threading
from collections.abc import Iterator, Mapping
from pathlib import Path

from simgrad._base.errors import InputError

NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)

# These are often on other disks than the user's files and the usual temporary folder.
_SPARE_FOLDERS = ("/var/tmp", "/dev/shm")
# A plan and result.json hold what was found. Reports, tables and charts only present it.
_ESSENTIAL = (".xml", ".json")


def check_writable(folder: Path) -> None:
    """Fail now, not after a long job, if files cannot be written there. Nothing is left behind."""
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    try:
        with tempfile.TemporaryFile(dir=existing, buffering=0) as file:
            file.write(b"\n")
    except OSError as error:
        raise InputError(f"{_problem(folder, error)}\n{_advice(error)}") from None


def write_files(folder: Path, texts: Mapping[str, str | bytes], *, rescue: bool = True) -> None:
    """Write all files beside their targets first, and only then put them in place.

    A file that is replaced keeps its mode, and a symbolic link stays one. If the files cannot be
    written, as on a full disk, `rescue` puts them in a temporary folder, which the error names.
    """
    files = {
        name: text.encode(errors="replace") if isinstance(text, str) else text
        for name, text in texts.items()
    }
    with interrupts_held():
        try:
            _replace_all(folder, files)
        except OSError as error:
            advice = (rescue and _rescued(folder, files)) or _advice(error)
            raise InputError(f"{_problem(folder, error)}\n{advice}") from None


def _replace_all(folder: Path, files: Mapping[str, bytes]) -> None:
    staged: dict[Path, Path] = {}
    try:
        for name, data in files.items():
            target = Path(os.path.realpath(folder / name))
            target.parent.mkdir(parents=True, exist_ok=True)
            draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}.part")
            with draft.open("xb") as file:
                staged[draft] = target
                _copy_access(target, file.fileno())
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
        for draft, target in staged.items():
            draft.replace(target)
    finally:
        for draft in staged:
            draft.unlink(missing_ok=True)


def _copy_access(target: Path, draft: int) -> None:
    try:
        old = target.stat()
    except FileNotFoundError:
        return
    if not stat.S_ISREG(old.st_mode):
        raise OSError(errno.EINVAL, f"{target} is not a plain file")
    # Only root may give a file away, and some file systems have neither owners nor modes.
    for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
        with contextlib.suppress(OSError):
            os.fchown(draft, owner, group)
    with contextlib.suppress(OSError):
        os.fchmod(draft, stat.S_IMODE(old.st_mode))


def _rescued(folder: Path, files: Mapping[str, bytes]) -> str | None:
    """Save as much as fits somewhere else, and return the sentence that says where."""
    essential = [name for name in files if name.endswith(_ESSENTIAL) and "/" not in name]
    essential.sort(key=lambda name: len(files[name]))
    for names in filter(None, (list(files), essential, essential[:1])):
        for place in (None, *_SPARE_FOLDERS, folder):
            if spare := _spare_copy(place, {name: files[name] for name in names}):
                what = "What was found is" if len(names) == len(files) else "There was room for"
                which = "" if len(names) == len(files) else f" {' and '.join(names)} only,"
                return f"{what}{which} in {spare}: copy it from there. Earlier files are whole."
    return None


def _spare_copy(place: str | Path | None, files: Mapping[str, bytes]) -> Path | None:
    spare = None
    try:
        spare = Path(tempfile.mkdtemp(prefix="simgrad-rescued-", dir=place))
        _replace_all(spare, files)
    except OSError:
        if spare:
            shutil.rmtree(spare, ignore_errors=True)
        return None
    return spare


def _problem(folder: Path, error: OSError) -> str:
    return f"{folder}: files cannot be written there ({error.strerror})."


def _advice(error: OSError) -> str:
    is_full = error.errno in NO_ROOM
    return "Make room, or choose another folder." if is_full else "Choose another folder."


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
