"""The header of a turning-count sheet, which may have up to four rows."""

from collections.abc import Sequence
from typing import NamedTuple

from simgrad._base.errors import InputError
from simgrad._io.data.numbers import is_number
from simgrad.traffic._counts.directions import (
    Movement,
    approach_of,
    is_point,
    movement_of,
    turn_of,
)
from simgrad.traffic._counts.headings import names_class, role_of

_ROWS_ABOVE = 3


class Header(NamedTuple):
    movements: dict[int, Movement]
    headings: list[str]
    """Those of the other columns. A column of a movement has none."""
    has_class_row: bool


def header_at(rows: Sequence[list[str]], index: int, where: str) -> Header | None:
    """Return the header whose turns are in this row, if they are."""
    cells = rows[index]
    words = {c: text for c, text in enumerate(cells) if text and not text[0].isdigit()}
    movements = {c: own for c, text in words.items() if (own := movement_of(text))}
    turns = {c: turn for c, text in words.items() if (turn := turn_of(text))}
    if max(len(movements), len(turns)) < 2 and not (movements and _is_headings(cells)):
        return None
    if any(text and is_number(text) for text in cells[min(movements or turns) :]):
        return None
    above = rows[max(index - _ROWS_ABOVE, 0) : index][::-1]
    if not movements:
        approaches = _approaches_over(above, min(turns), len(cells), where)
        movements = {
            c: Movement(approaches[c], *turn) for c, turn in turns.items() if approaches[c]
        }
    if not movements:
        return None
    below = rows[index + 1] if index + 1 < len(rows) else []
    has_class_row = sum(map(names_class, below[min(movements) :])) > 1
    if has_class_row:
        movements = _by_class(movements, cells, below)
    stacked = [cells, *([below] if has_class_row else []), *above]
    headings = [
        next((row[c] for row in stacked if c < len(row) and role_of(row[c])[0]), "")
        if c < min(movements)
        else cells[c] * (c not in movements)
        for c in range(len(cells))
    ]
    return Header(movements, headings, has_class_row)


def _is_headings(cells: list[str]) -> bool:
    return any(role_of(text)[0] in ("begin", "junction") for text in cells)


def _approaches_over(above: Sequence[list[str]], first: int, width: int, where: str) -> list[str]:
    """Return the approach over each column. A label stands over the first or the middle one."""
    for row in above:
        label = " ".join(row[:first])
        found = {
            c: approach_of(text, label) for c, text in enumerate(row) if text and c >= first - 1
        }
        if not any(found.values()):
            continue
        shift = max(min(c for c, name in found.items() if name) - first, 0)
        approaches, current = [], ""
        for column in range(width):
            # A street's name may stand beside the direction, but a total ends the approach.
            if column + shift in found:
                text = row[column + shift]
                current = found[column + shift] or current * (not role_of(text)[0])
            approaches.append(current)
        return approaches
    if point := next((text for row in above for text in row if is_point(text)), None):
        raise InputError(
            f'{where}: is "{point}" where the traffic comes from, or where it heads?\n'
            'Write it as "From north" or as "Northbound".'
        )
    return [""] * width


def _by_class(
    movements: dict[int, Movement], turns: list[str], classes: list[str]
) -> dict[int, Movement]:
    found, current = {}, None
    for column, label in enumerate(classes):
        if column < len(turns) and turns[column]:
            current = movements.get(column)
        if current and label and "%" not in label:
            found[column] = current._replace(part=label)
    return found
