"""Keeps a result from replacing an input, another command's result, or a user's own file."""

import os
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path

from simgrad._base.errors import InputError
from simgrad._base.files.reading import is_file, read_json
from simgrad._base.files.writing import check_writable, interrupts_held, write_files

RESULT = "result.json"
_COMMANDS = {
    "signals": "signals optimize",
    "solution": "optimize",
    "fit": "calibrate",
    "exploration": "explore",
    "structures": "structure",
}
_KEYS_OF_SIGNALS = {"signals", "delay_before_s", "delay_after_s"}


def check_outputs(folder: Path, names: Iterable[str], *, kind: str, inputs: Iterable[Path]) -> None:
    """Fail before a job starts if its files cannot be written, or would replace a user's file.

    `kind` is that in the job's result.json, and `inputs` are the files that the job reads.
    """
    _check_targets(folder, names, kind, inputs)
    check_writable(folder)


def write_result(
    folder: Path,
    texts: Mapping[str, str | bytes],
    *,
    kind: str,
    inputs: Iterable[Path],
    obsolete: Collection[str] = (),
) -> None:
    """Write a result's files, unless they would replace a user's file.

    `obsolete` names files of an earlier result that go once the new one is in place.
    """
    _check_targets(folder, [*texts, *obsolete], kind, inputs)
    with interrupts_held():
        # It marks the others as ours, so it goes first, in case the process is killed in between.
        write_files(folder, {RESULT: texts[RESULT], **texts})
        for name in obsolete:
            (folder / name).unlink(missing_ok=True)


def _check_not_inputs(targets: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Files are compared by identity, so no spelling or link hides one."""
    read = {_identity(path): path for path in inputs if is_file(path)}
    for target in targets:
        if is_file(target) and (source := read.get(_identity(target))):
            alias = "" if source.absolute() == target.absolute() else f", as {source}"
            raise InputError(
                f"{target}: this job reads that file{alias}, and would write over it.\n"
                "Choose another folder for the results."
            )


def _check_targets(folder: Path, names: Iterable[str], kind: str, inputs: Iterable[Path]) -> None:
    targets = [folder / name for name in dict.fromkeys((RESULT, *names))]
    _check_not_inputs(targets, inputs)
    earlier = _kind_in(folder / RESULT)
    if earlier not in (None, kind):
        raise InputError(
            f"{folder}: the folder holds a result of `{command_of(earlier)}`, "
            "which this job would write over.\nChoose another folder, or move that result."
        )
    for target in targets:
        if not os.path.exists(target):  # noqa: PTH110
            blocking = next(path for path in target.absolute().parents if os.path.lexists(path))
            if blocking.is_dir() or not blocking.is_relative_to(folder.absolute()):
                continue
            problem = f"{blocking} is not a folder"
            raise InputError(
                f"{folder}: files cannot be written there ({problem}).\nChoose another folder."
            )
        if not is_file(target):
            problem = "this is a folder" if target.is_dir() else "this is not a plain file"
        elif earlier is None:
            problem = f"this is not from an earlier `{command_of(kind)}`"
        else:
            continue
        raise InputError(
            f"{target}: {problem}, and the job would write over it.\n"
            "Choose another folder for the results, or move it."
        )


def _identity(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_dev, status.st_ino


def _kind_in(path: Path) -> str | None:
    try:
        return kind_of(read_json(path, is_input=False)) if is_file(path) else None
    except InputError:
        return None


def command_of(kind: str) -> str:
    """Return the command that writes results of this kind."""
    return f"simgrad {_COMMANDS.get(kind, kind)}"


def kind_of(stored: object) -> str | None:
    """Return the kind of a result.json's contents, or None if simgrad did not write them.

    The results of benchmarks and of signal timing have no key "kind", and are known by other keys.
    """
    if not isinstance(stored, dict) or "format_version" not in stored:
        return None
    if "benchmark" in stored:
        return f"bench {stored['benchmark']}"
    if "kind" in stored:
        return str(stored["kind"])
    return "signals" if stored.keys() >= _KEYS_OF_SIGNALS else None
