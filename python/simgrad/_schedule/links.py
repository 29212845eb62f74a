"""A project's links, joined from all the columns and sheets that hold some."""

import re
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._io.data.cells import Cell
from simgrad._io.data.numbers import numbers_of
from simgrad._io.data.table import Table, text_of
from simgrad._schedule.columns import TaskColumns
from simgrad._schedule.link_columns import LinkColumn, WrittenLink
from simgrad._schedule.project import Dependency
from simgrad._schedule.units import Units, times_of

_PERCENT = re.compile(r" ?e?%\??$")


def links_of(
    sources: Sequence[LinkColumn], units: Units, left_out: Collection[int]
) -> list[Dependency]:
    """Merge all links. A row that is `left_out` keeps only its finish-to-start ones, without lags.

    If one column only names a link, and another gives its kind and lag, that is one link.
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
                links += [Dependency(own.before, own.after)] * (own.kind in ("", "FS"))
            elif own.lags:
                lagged.append(own)
            else:
                links.append(Dependency(own.before, own.after, own.kind or "FS"))
        links += _with_lags(source.columns, lagged, units)
    return links


def lacks_kinds(sources: Sequence[LinkColumn]) -> bool:
    """Return whether the links are Primavera's bare lists, which hide their kinds."""
    is_bare = not any(own.kind or own.lags for source in sources for own in source.links)
    return is_bare and sources[0].columns.is_primavera


def _check_whole(sources: Sequence[LinkColumn]) -> None:
    """Refuse a list that was cut short, unless another column has all the links."""
    filled = [source for source in sources if source.links or source.cut_rows]
    if filled and all(source.cut_rows for source in filled):
        columns, role, _, rows = filled[0]
        raise columns.error(
            rows[0],
            f'the list in "{columns.header(role)}" is cut short, as MS Project does with a long '
            "one.\nComplete it, or export both Predecessors and Successors.",
        )


def _with_lags(
    columns: TaskColumns, links: Sequence[WrittenLink], units: Units
) -> Iterator[Dependency]:
    amounts = np.zeros((2, len(links)))
    for role in dict.fromkeys(role for own in links for role, _ in own.lags):
        cells = [dict(own.lags).get(role, "") for own in links]
        column = columns.table.with_column(columns.header(role), cells, (own.line for own in links))
        found = _times_and_shares(column, columns.unit(role), columns.decimal, units)
        if role.startswith("lead") and (negative := np.flatnonzero((found < 0).any(axis=0))).size:
            raise column.error(
                negative[0], "is a negative lead an overlap, or a wait?\nWrite it as a lag."
            )
        amounts += -found if role.startswith("lead") else found
    for own, (lag, share) in zip(links, amounts.T.tolist(), strict=True):
        yield Dependency(own.before, own.after, own.kind or "FS", lag, share)


def _times_and_shares(column: Table, unit: str, decimal: str | None, units: Units) -> Floats:
    """Split a column of lags into fixed times, and shares of the predecessor's duration."""
    heading = column.header[0]
    lengths: list[Cell] = []
    percents: list[Cell] = []
    for _, (cell,) in column.rows:
        number, is_percent = _PERCENT.subn("", text_of(cell))
        lengths.append("" if is_percent or "%" in heading else cell)
        percents.append(number if is_percent else cell if "%" in heading else "")
    times = times_of(column.with_column(heading, lengths), unit, decimal)
    for term in np.flatnonzero(np.isnan(times.values))[:1]:
        raise times.terms.error(term, "the lag of a link is missing.\nWrite it, or 0.")
    shares = np.nan_to_num(numbers_of(column.with_column(heading, percents), 0, decimal)) / 100
    return np.array([units.lags(times), shares])
