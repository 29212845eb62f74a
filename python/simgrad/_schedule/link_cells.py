"""A cell of predecessors or successors: "3", "3SS+2d; 4FS-50%", or "A10: FF -2, A20: FS"."""

import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from simgrad._base.errors import InputError
from simgrad._io.data.numbers import is_missing
from simgrad._io.data.table import Table

_SEPARATORS = (
    r";", r"[|\n]", r", ", r",", r"[;,|\n]|\band\b|&", r"[;,|\s]|\band\b",
    r"[;,|&+/\s]|\band\b",
)  # fmt: skip
_WORD = r"(?:(?:elapsed|calendar|working) )?[^\W\d_]+\.?"
_AMOUNT = r"(?:\d+(?:[.,]\d+)?|\.\d+)"
_LAG = rf"[-+]? ?{_AMOUNT} ?(?:e?%|{_WORD}(?: ?{_AMOUNT} ?[a-z]+)?)?\??"
_WITH_KIND = re.compile(rf"(.+)([FS][FS])[)\]]? ?({_LAG})?[)\]]?", re.IGNORECASE)
_WITHOUT_KIND = re.compile(rf"(.+)([-+] ?{_AMOUNT} ?(e?%|{_WORD})?\??)[)\]]?", re.IGNORECASE)
_MAX_LINK_LENGTH = 500
_AMBIGUOUS = -1


class Mention(NamedTuple):
    """A task's row, with the kind of link and the lag that the cell gives it, or else ""."""

    row: int
    kind: str = ""
    lag: str = ""


class TaskLookup:
    """Finds a task by its id or else its name, first as written and then in any letter case."""

    def __init__(self, columns: Sequence[Sequence[str]]) -> None:
        self._rows: dict[tuple[bool, str], int] = {}
        for labels in reversed(columns):
            own: dict[tuple[bool, str], int] = {}
            for row, label in enumerate(labels):
                for key in _keys(label) if label else ():
                    own[key] = _AMBIGUOUS if key in own else row
            self._rows |= own

    def row(self, label: str) -> int | None:
        for key in _keys(label):
            if key in self._rows:
                return self._rows[key]
        return None


def _keys(label: str) -> Iterator[tuple[bool, str]]:
    yield True, label
    number = re.fullmatch(r"(\d+)(\.0+)?", label)
    yield False, number[1].lstrip("0") or "0" if number else " ".join(label.casefold().split())


def mentions_in(
    table: Table, row: int, text: str, names: TaskLookup, decimal: str | None
) -> list[Mention]:
    """Return the tasks that a cell of this row names."""
    if not text:
        return []
    for parts in itertools.chain([[text]], (_parts(text, mark) for mark in _SEPARATORS)):
        found = [mention for part in parts if (mention := _mention(part, names))]
        if len(found) < len(parts):
            continue
        for part, mention in zip(parts, found, strict=True):
            if mention.row == _AMBIGUOUS:
                raise table.error(row, f'two tasks are called "{part}".\nRename one of them.')
        # In "2FS+1,5" the comma is between two links, unless it is the decimal mark.
        tail = re.search(r",(\d+)$", found[0].lag) if len(found) == 1 else None
        if tail and decimal != "," and names.row(tail[1]) is not None:
            if decimal is None and table.separator == ";":
                raise table.error(
                    row,
                    f'is "{text[:80]}" one link or two?\n'
                    'Name the decimal mark, with --decimal "." or --decimal ",".',
                )
            continue
        if len(found) > 1 and "+" not in "".join(parts) and re.search(r"\+ ?\d+\b", text):
            raise table.error(
                row,
                f'is "{text[:80]}" a link with a lag, or a list of tasks?\n'
                'Write a lag as in "3FS+2", and a list as in "3, 2".',
            )
        return found
    if (is_missing(text) and text.lower() not in ("x", "?")) or text.lower() in ("0", "start"):
        return []
    ways = [_parts(text, separator) for separator in _SEPARATORS[2:5]]
    unknown = (part for parts in ways for part in parts if _mention(part, names) is None)
    raise unknown_task(table, row, min(unknown, key=len, default=text))


def unknown_task(table: Table, row: int, label: str) -> InputError:
    return table.error(row, f'there is no task "{label[:80]}".\nAdd it, or correct this link.')


def _parts(text: str, separator: str) -> list[str]:
    is_bracketed = text[0] in "[({" and text[-1] in "])}"
    parts = re.split(separator, text[1:-1] if is_bracketed else text)
    return list(filter(None, (part.strip(" '\"") for part in parts)))


def _mention(text: str, names: TaskLookup) -> Mention | None:
    """Parse one link. The whole text is tried as a label first, as an id may end in "FS"."""
    if (row := names.row(text)) is not None:
        return Mention(row)
    if len(text) > _MAX_LINK_LENGTH:
        return None
    text = " ".join(re.sub("[\u2212\u2013]", "-", text).split())
    if found := _WITH_KIND.fullmatch(text):
        label, kind, lag = found[1], found[2].upper(), found[3] or ""
        # "3FS 4" is a list of two tasks, and "3: FS 4" is a link with a lag.
        is_lag = label.rstrip().endswith((":", "(", "[")) or not lag.isdigit()
    elif found := _WITHOUT_KIND.fullmatch(text):
        label, kind, lag = found[1], "", found[2]
        if lag[0] == "-" and not found[3]:
            return None
        is_lag = bool(found[3])
    else:
        return None
    row = names.row(label.rstrip(" :(["))
    if row is None or not (is_lag or names.row(lag.lstrip("+ ")) is None):
        return None
    return Mention(row, kind, re.sub(r"^([-+]) ", r"\1", lag))
