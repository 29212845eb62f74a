"""The links of one column, with the kinds, lags and leads that other columns give them."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from simgrad._io.data.cells import Cell
from simgrad._io.data.numbers import is_missing, is_number
from simgrad._io.data.table import plain, text_of
from simgrad._schedule.columns import TaskColumns
from simgrad._schedule.headings import is_link_role
from simgrad._schedule.link_cells import Mention, TaskLookup, mentions_in, unknown_task

_KINDS = {
    spelling: kind
    for a in ("finish", "start")
    for b in ("finish", "start")
    for kind in [(a[0] + b[0]).upper()]
    for spelling in (kind.lower(), "pr" + kind.lower(), a + b, f"{a}to{b}")
}
_KIND_AND_LAG = re.compile(r"([a-z_ -]*[a-z]) ?(?:\([fs]{2}\))? ?([-+]? ?[\d.].*)?", re.IGNORECASE)
_LIST_SEPARATORS = r"[,;|\n]"
# MS Project cuts a long list short, after this many characters or with three dots.
_CUT_LENGTH = 255


class WrittenLink(NamedTuple):
    """A link between two rows. Each of its `lags` is a cell, with the role of its column."""

    before: int
    after: int
    line: int
    kind: str = ""
    lags: tuple[tuple[str, Cell], ...] = ()


class LinkColumn(NamedTuple):
    columns: TaskColumns
    role: str
    links: list[WrittenLink]
    cut_rows: list[int]


def link_columns(
    columns: TaskColumns, owners: Sequence[int], names: Mapping[str, TaskLookup]
) -> Iterator[LinkColumn]:
    """Yield the links of each column that holds some.

    `owners` has each row's task. `names` finds tasks by "unique id", by "wbs", or under "" by id.
    """
    for role in list(filter(is_link_role, columns.places)):
        key = next((key for key in ("unique id", "wbs") if role.startswith(key)), "")
        if key in names:
            yield _link_column(columns, role, owners, names[key])


def link_sheet(columns: TaskColumns, names: TaskLookup) -> LinkColumn:
    """Read a table that has a row for each link, as Primavera's TASKPRED."""
    role = next(role for role in ("successors", "id", "name") if role in columns)
    pairs = zip(columns.texts(role), columns.texts("predecessors"), strict=True)
    deleted = columns.flags("inactive")
    columns.keep(any(pair) and not gone for pair, gone in zip(pairs, deleted, strict=True))
    owners = []
    for row, label in enumerate(columns.texts(role)):
        if (owner := names.row(label)) is None or owner < 0:
            raise unknown_task(columns.table, row, label)
        owners.append(owner)
    return _link_column(columns, "predecessors", owners, names)


def _link_column(
    columns: TaskColumns, role: str, owners: Sequence[int], names: TaskLookup
) -> LinkColumn:
    found, table = LinkColumn(columns, role, [], []), columns.table
    beside = {own: columns.cells(own) for own in _roles_beside(columns, role)}
    for row, text in enumerate(columns.texts(role)):
        if _is_cut(text, names):
            found.cut_rows.append(row)
            text = text[: max(text.rfind(","), text.rfind(";"), 0)]
        mentions = mentions_in(table, row, text, names, columns.decimal)
        lists = {
            own: _one_each(columns, row, own, cells[row], text, len(mentions))
            for own, cells in beside.items()
        }
        for number, mention in enumerate(mentions):
            ends = (mention.row, owners[row]) if "pred" in role else (owners[row], mention.row)
            cells = {own: values[number] for own, values in lists.items() if values[number] != ""}
            kind, lags = _details(columns, row, role, mention, cells)
            found.links.append(WrittenLink(*ends, table.rows[row][0], kind, lags))
    return found


def _roles_beside(columns: TaskColumns, role: str) -> list[str]:
    """Return the columns of kinds and lags that belong to this column of links."""
    suffix = re.sub(r"^\D+?(?=$| \d)", "", role)
    alike = [r for r in columns.places if is_link_role(r) and re.fullmatch(rf"\D+{suffix}", r)]
    if role != min(alike, key=lambda own: (own != f"predecessors{suffix}", "pred" not in own)):
        return []

    def firsts(own: str) -> Iterator[str]:
        return (re.split(_LIST_SEPARATORS, text)[0] for text in columns.peek(own) if text)

    # "Link", "Type" and "Lead" have other meanings too.
    *named, lag, lead = (name + suffix for name in ("kind", "type", "lag", "lead"))
    kinds = [own for own in named if any(_kind_and_lag(text)[0] for text in firsts(own))]
    return kinds[:1] + [lag] * (lag in columns) + [lead] * any(map(is_number, firsts(lead)))


def _is_cut(text: str, names: TaskLookup) -> bool:
    is_full = text.endswith("...") or (len(text) == _CUT_LENGTH and text[0].isdigit())
    return is_full and bool(text.strip(".")) and names.row(text) is None


def _one_each(
    columns: TaskColumns, row: int, role: str, cell: Cell, listing: str, count: int
) -> Sequence[Cell]:
    """Split a cell of kinds or lags into one for each link. A single one holds for all."""
    if is_missing(cell) and cell not in ("?", "x", "X"):
        return [""] * count
    text = text_of(cell)
    if not count and re.search("[1-9]", text):
        raise columns.cell_error(row, role, "belongs to no link", "Name its task, or clear it.")
    # In a single number the comma is a decimal mark, unless the links have commas between them.
    separators = r"[;|\n]", r", " if is_number(text) and "," not in listing else r","
    parts = next((own for mark in separators if len(own := re.split(mark, text)) > 1), [])
    if not parts or not count:
        return [cell] * count
    if len(parts) != count:
        fault = f"lists {len(parts)}, but the row has {count} link{'s' * (count > 1)}"
        raise columns.cell_error(row, role, fault, "Give one for each link, or one for all.")
    return ["" if part.strip() == "-" else part.strip() for part in parts]


def _kind_and_lag(text: str) -> tuple[str, str]:
    found = _KIND_AND_LAG.fullmatch(text.strip()[:100])
    if found is None or plain(found[1]) not in _KINDS:
        return "", ""
    return _KINDS[plain(found[1])], re.sub(r"^([-+]) ", r"\1", found[2] or "")


def _details(
    columns: TaskColumns, row: int, role: str, mention: Mention, cells: Mapping[str, Cell]
) -> tuple[str, tuple[tuple[str, Cell], ...]]:
    """Return a link's kind and lags, from its own cell and from the `cells` beside it."""
    if not cells:
        return mention.kind, ((role, mention.lag),) * bool(mention.lag)
    kinds, leads = {mention.kind}, []
    lags: list[tuple[str, Cell]] = [(role, mention.lag)]
    for own, cell in cells.items():
        if own.startswith("lead"):
            leads.append((own, cell))
        elif own.startswith("lag"):
            lags.append((own, cell))
        else:
            kind, lag = _kind_and_lag(text_of(cell))
            if not kind:
                raise columns.cell_error(row, own, "is no kind of link", "Write FS, SS, FF or SF.")
            kinds.add(kind)
            lags.append((own, lag))
    lags = [(own, lag) for own, lag in lags if re.search("[1-9?]|^[^0]+$", text_of(lag))]
    amounts = {re.sub(r"\+| |(?<=\d) ?d(ays?)?$", "", text_of(lag)) for _, lag in lags}
    if len(kinds - {""}) > 1 or len(amounts) > 1:
        raise columns.error(
            row, "a link's kind or lag is given twice, and the two differ.\nKeep one of them."
        )
    return max(kinds), (*lags[:1], *leads)
