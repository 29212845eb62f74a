"""A project's links, joined from all the columns and sheets that hold some."""

import re
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._io.data.cells import Cell
from simgrad._io.data.numbers import numbers_of
from simgrad._io.data.table import Table, text_of
from simgrad._schedule.columns import Columns
from simgrad._schedule.link_columns import LinkColumn, Written
from simgrad._schedule.project import Link
from simgrad._schedule.units import Units, times_of

_PERCENT = re.compile(r" ?e?%\??$")


def links_of(
    sources: Sequence[LinkColumn], units: Units, left_out: Collection[int], notes: list[str]
) -> list[Link]:
    """Of the links of a row that is `left_out`, those from finish to start stay, with no lag.

    One column may only name a link, whose kind and lag another gives. That is one link.
    """
    _check_whole(sources)
    detailed: dict[tuple[int, int], set[int]] = {}
    for number, source in enumerate(sources):
        for own in source.links:
            if own.kind or own.lags:
                detailed.setdefault(own[:2], set()).add(number)
    links = []
    for number, source in enumerate(sources):
        lagged = []
        for own in source.links:
            if not (own.kind or own.lags) and number not in detailed.get(own[:2], (number,)):
                continue
            if own.before in left_out or own.after in left_out:
                links += [Link(own.before, own.after)] * (own.kind in ("", "FS"))
            elif own.lags:
                lagged.append(own)
            else:
                links.append(Link(own.before, own.after, own.kind or "FS"))
        links += _with_lags(source.columns, lagged, units)
    if links and lacks_kinds(sources):
        notes.append(
            "Primavera's list of predecessors has no kinds or lags, so all links are taken as "
            'finish-to-start. If some are not, export "Predecessor Details".'
        )
    return links


def lacks_kinds(sources: Sequence[LinkColumn]) -> bool:
    """Whether they are Primavera's bare lists, which name links of any kind."""
    is_bare = not any(own.kind or own.lags for source in sources for own in source.links)
    return is_bare and sources[0].columns.is_primavera


def _check_whole(sources: Sequence[LinkColumn]) -> None:
    """A list that was cut short does no harm if another column has all the links."""
    filled = [source for source in sources if source.links or source.cut_rows]
    if filled and all(source.cut_rows for source in filled):
        columns, role, _, rows = filled[0]
        raise columns.table.error(
            rows[0],
            f'the list in "{columns.header(role)}" is cut short, as MS Project does with a long '
            "one.\nComplete it, or export both Predecessors and Successors.",
        )


def _with_lags(columns: Columns, links: Sequence[Written], units: Units) -> Iterator[Link]:
    amounts = np.zeros((2, len(links)))
    for role in dict.fromkeys(role for own in links for role, _ in own.lags):
        cells = [(own.line, dict(own.lags).get(role, "")) for own in links]
        found = _times_and_shares(columns, role, cells, units)
        if role.startswith("lead") and (negative := np.flatnonzero((found < 0).any(axis=0))).size:
            raise _column(columns, role, cells).error(
                negative[0], "is a negative lead an overlap, or a wait?\nWrite it as a lag."
            )
        amounts += -found if role.startswith("lead") else found
    for own, (lag, share) in zip(links, amounts.T.tolist(), strict=True):
        yield Link(own.before, own.after, own.kind or "FS", lag, share)


def _times_and_shares(
    columns: Columns, role: str, cells: Sequence[tuple[int, Cell]], units: Units
) -> Floats:
    in_percent = "%" in columns.header(role)
    lengths: list[tuple[int, Cell]] = []
    percents: list[tuple[int, Cell]] = []
    for line, cell in cells:
        number, is_percent = _PERCENT.subn("", text_of(cell))
        lengths.append((line, "" if is_percent or in_percent else cell))
        percents.append((line, number if is_percent else cell if in_percent else ""))
    times = times_of(_column(columns, role, lengths), columns.unit(role), columns.decimal)
    for term in np.flatnonzero(np.isnan(times.values))[:1]:
        raise times.terms.error(term, "the lag of a link is missing.\nWrite it, or 0.")
    shares = np.nan_to_num(numbers_of(_column(columns, role, percents), 0, columns.decimal)) / 100
    return np.array([units.lags(times), shares])


def _column(columns: Columns, role: str, cells: Sequence[tuple[int, Cell]]) -> Table:
    return columns.table.with_column(columns.header(role), cells)
