"""Reading and writing files so that none is lost."""

from simgrad._base.files.outputs import RESULT, check_outputs, command_of, kind_of, write_result
from simgrad._base.files.reading import (
    is_file,
    note_read,
    read_json,
    read_unzipped,
    recording_reads,
)
from simgrad._base.files.text import as_json, csv_text, json_text
from simgrad._base.files.writing import NO_ROOM, check_writable, interrupts_held, write_files

__all__ = [
    "NO_ROOM",
    "RESULT",
    "as_json",
    "check_outputs",
    "check_writable",
    "command_of",
    "csv_text",
    "interrupts_held",
    "is_file",
    "json_text",
    "kind_of",
    "note_read",
    "read_json",
    "read_unzipped",
    "recording_reads",
    "write_files",
    "write_result",
]
