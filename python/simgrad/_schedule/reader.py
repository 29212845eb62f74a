"""A project from a PSPLIB file, or from a table with a row for each task."""

import os
from pathlib import Path
from typing import Any

from simgrad._base.errors import InputError
from simgrad._base.memory import collector_paused
from simgrad._io.data.table import bytes_of, decoded
from simgrad._schedule.project import Project
from simgrad._schedule.psplib import is_psplib, read_psplib
from simgrad._schedule.task_table import Reading, read_task_table

_PSPLIB_PREAMBLE = 1 << 16


@collector_paused()
def read_schedule(source: Any, reading: Reading) -> Project:
    """Cycles are left for its `Diagram` to find."""
    if isinstance(source, str | os.PathLike):
        data = bytes_of(Path(source))
        if data.startswith(b"ERMHDR") or Path(source).suffix.lower() in (".mpp", ".xml"):
            raise InputError(
                f"{source}: this is a planning tool's own format.\nExport it as .xlsx or CSV."
            )
        if not data.startswith(b"PK") and is_psplib(decoded(data[:_PSPLIB_PREAMBLE])):
            return read_psplib(str(source), decoded(data))
    return read_task_table(source, reading)


def read_project(source: Any) -> Project:
    """Read one whose tasks' durations and predecessors say all, for a model that knows no more."""
    project = read_schedule(source, Reading())
    if not project.is_finish_to_start:
        raise InputError(
            f"{project.source}: this model takes only finish-to-start links between tasks, with no "
            "lags, dates or progress.\nGive a table without those, or use `simgrad schedule`."
        )
    project.check_order()
    return project
