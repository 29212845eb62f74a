"""A project from a PSPLIB file, or from a table with a row for each task."""

import os
from pathlib import Path
from typing import Any

from simgrad._base.errors import InputError
from simgrad._base.memory import collector_paused
from simgrad._io.data.delimited import text_stream
from simgrad._io.data.table import bytes_of, read_sheets, sheets_in
from simgrad._schedule.project import Project
from simgrad._schedule.psplib import is_psplib, read_psplib
from simgrad._schedule.task_table import TableOptions, read_task_table

_PSPLIB_PREAMBLE = 1 << 16


@collector_paused()
def read_schedule(source: Any, options: TableOptions) -> Project:
    """Read a project from a path or a frame. Cycles are left for `PrecedenceDiagram` to find."""
    if not isinstance(source, str | os.PathLike):
        return read_task_table(read_sheets(source), options)
    data = bytes_of(Path(source))
    if data.startswith(b"ERMHDR") or Path(source).suffix.lower() in (".mpp", ".xml"):
        raise InputError(
            f"{source}: this is a planning tool's own format.\nExport it as .xlsx or CSV."
        )
    if not data.startswith(b"PK") and is_psplib(text_stream(data[:_PSPLIB_PREAMBLE]).read()):
        return read_psplib(str(source), text_stream(data).read())
    return read_task_table(sheets_in(str(source), data), options)


def read_project(source: Any) -> Project:
    """Read a project for a model that knows only durations and finish-to-start links."""
    project = read_schedule(source, TableOptions())
    if not project.is_finish_to_start:
        raise InputError(
            f"{project.source}: this model takes only finish-to-start links between tasks, with no "
            "lags, dates or progress.\nGive a table without those, or use `simgrad schedule`."
        )
    project.in_order(project.before)  # This refuses a cycle.
    return project
