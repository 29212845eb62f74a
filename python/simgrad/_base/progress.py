"""The progress bar."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from contextvars import ContextVar

Progress = Callable[[str, float], None]
"""Is told the name of a stage, and the share of the whole job that is done."""

_listener: ContextVar[Callable[[int], None] | None] = ContextVar("listener", default=None)


def silent(stage: str, share: float) -> None:
    pass


@contextlib.contextmanager
def reporting(progress: Progress | bool) -> Iterator[Progress]:
    """True draws a bar, False does nothing, and a function is passed on."""
    if progress is True:
        with progress_bar() as update:
            yield update
    else:
        yield progress or silent


@contextlib.contextmanager
def counting(listener: Callable[[int], None]) -> Iterator[None]:
    """Tell the listener of each `tick`, which code far below the job may give."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def is_counting() -> bool:
    return _listener.get() is not None


def tick(runs: int) -> None:
    if listener := _listener.get():
        listener(runs)


def part_of(progress: Progress, name: str, number: int, count: int) -> Progress:
    """Reports one of `count` equal parts of a job."""
    return lambda _, share: progress(name, (number + min(share, 1.0)) / count)


@contextlib.contextmanager
def progress_bar() -> Iterator[Progress]:
    """Yield `update(stage, share)`, which draws a bar if standard error is a terminal."""
    if not sys.stderr.isatty():
        yield silent
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn("{task.description:<30}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
    )
    with progress.Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
    ) as bar:
        task = bar.add_task("Starting", total=1.0)
        yield lambda stage, share: bar.update(task, description=stage, completed=min(share, 0.999))
