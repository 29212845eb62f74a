"""Reading and writing files so that none is lost."""

from simgrad._base.files.outputs import check_outputs, write_result
from simgrad._base.files.reading import (
    is_file,
    note_read,
    read_json,
    read_result,
    read_unzipped,
    recording_reads,
    with_inputs,
)
from simgrad._base.files.text import csv_text, json_text, without_nan
from simgrad._base.files.writing import NO_ROOM, check_writable, interrupts_held, write_files

__all__ = [
    "NO_ROOM",
    "check_outputs",
    "check_writable",
    "csv_text",
    "interrupts_held",
    "is_file",
    "json_text",
    "note_read",
    "read_json",
    "read_result",
    "read_unzipped",
    "recording_reads",
    "with_inputs",
    "without_nan",
    "write_files",
    "write_result",
]
