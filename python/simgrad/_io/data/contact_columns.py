"""Which columns of a list of contacts hold the two people, the time and the weight."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from simgrad._base.errors import InputError
from simgrad._io.data.dates import is_date
from simgrad._io.data.numbers import is_missing, is_number, numbers_of
from simgrad._io.data.table import Table, plain, text_of, words_of

_ENDS = (
    *("i j", "u v", "source target", "from to", "id1 id2", "node1 node2", "person1 person2"),
    *("src dst", "ego alter", "sender receiver", "sender recipient", "infector infectee"),
    *("participant contact", "personid contactid", "fromid toid", "sourceid targetid"),
    *("case contact", "caseid contactid"),
)
_WEIGHTS = ("weight", "w", "count", "duration", "contacts")
_TIMES = {
    *("t", "ts", "time", "timestamp", "datetime", "date", "day", "step", "timestep", "frame"),
    *("week", "month", "year", "hour", "minute", "second", "start", "onset", "begin", "unixtime"),
}
_LENGTHS = {"per", "spent", "together", "duration", "length", "total"}
_LENGTHS |= {"minutes", "seconds", "hours"}
_AMOUNTS = {
    *("weight", "weights", "count", "contacts", "meetings", "encounters", "interactions", "calls"),
    *("strength", "intensity", "frequency", "freq", "probability", "exposure", "value", "n"),
    *("min", "mins", "sec", "secs", "hrs", "days", "gewicht", "dauer", "poids", "durée", "peso"),
}
# Numbers that describe a row or a person, and not the strength of a link.
_LABELS = {
    *("id", "index", "row", "key", "unnamed", "age", "sex", "gender", "class", "grade", "group"),
    *("type", "kind", "layer", "label", "household", "setting", "location", "room", "ward"),
    *("ci", "cj", "si", "sj", "wave", "school", "zip", "floor", "round", "cluster", "generation"),
    *("record", "no", "edge"),
}
_EARLIEST_UNIX_TIME = 1e8
NAME_THEM = 'Add a header that calls them "i" and "j", and any others "time" and "weight".'


@dataclass(frozen=True)
class ContactColumns:
    ends: tuple[int, int]
    time: int | None = None
    weight: int | None = None


def columns_of(table: Table) -> ContactColumns:
    return _by_heading(table) if table.header_line else _by_content(table)


def ids_in(table: Table, column: int) -> list[str]:
    """Return a column's ids. A frame with a gap among them writes 7 as 7.0, which is undone."""
    texts = map(text_of, table.cells(column))
    return [text[:-2] if text.endswith(".0") and text[:-2].isdigit() else text for text in texts]


def named_ends(names: Sequence[str]) -> tuple[int, int] | None:
    keys = list(map(plain, names))
    for first, second in map(str.split, _ENDS):
        if first in keys and second in keys:
            return keys.index(first), keys.index(second)
    return None


def pairs_of(names: Sequence[str]) -> list[tuple[int, int]]:
    """Return the pairs of headings such as "pupil_a" and "pupil_b", or "A" and "B"."""
    keys = list(map(plain, names))
    return [
        (first, keys.index(key[:-1] + other))
        for first, key in enumerate(keys)
        for one, other in ("12", "ab", "ij")
        if key.endswith(one) and key[:-1] + other in keys
    ]


def _is_label(name: str) -> bool:
    """Return whether a column describes a person or a row. An id alone may name a person."""
    return not _LABELS.isdisjoint(set(words_of(name)) - {"id"})


def _numeric(table: Table, columns: Sequence[int]) -> list[int]:
    """Return the columns that mostly hold numbers."""
    samples = {i: [text for text in table.sample(i) if not is_missing(text)] for i in columns}
    return [i for i, own in samples.items() if own and 2 * sum(map(is_number, own)) >= len(own)]


def _by_heading(table: Table) -> ContactColumns:
    words = [set(words_of(name)) for name in table.header]
    timed = [i for i, own in enumerate(words) if own & _TIMES and not own & _LENGTHS]
    amounts = [i for i, own in enumerate(words) if own & (_AMOUNTS | _LENGTHS)]
    ends = _ends_by_heading(table, {*timed, *amounts})
    rest = [i for i, own in enumerate(words) if own and i not in ends]
    times = [i for i in rest if plain(table.header[i]) in _TIMES]
    times += [i for i in rest if any(map(is_date, table.sample(i)))]
    named = [i for name in _WEIGHTS for i in rest if plain(table.header[i]) == name]
    numeric = _numeric(table, [i for i in rest if i not in times and not words[i] & _LABELS])
    times += [i for i in numeric if i in timed and _holds_unix_times(table, i)]
    numeric = [i for i in numeric if i not in times]
    if not named and (len(numeric) > 1 or not set(numeric) <= set(amounts) - set(timed)):
        listed = " or ".join(f'"{table.header[i]}"' for i in numeric[:4])
        raise InputError(
            f"{table.name}: is {listed} the weight of a contact?\n"
            'Call the weights "weight" and the times "time", or delete the other columns.'
        )
    # Of "day" and "time", the finer tells two contacts apart.
    time = max(times, key=lambda i: len(set(table.cells(i))), default=None)
    return ContactColumns(ends, time, next(iter(named or numeric), None))


def _ends_by_heading(table: Table, others: set[int]) -> tuple[int, int]:
    header, pairs = table.header, pairs_of(table.header)
    unlabelled = [pair for pair in pairs if not _is_label(header[pair[0]])]
    free = [i for i, name in enumerate(header) if name and i not in others and not _is_label(name)]
    ends = named_ends(header)
    if ends is None and len(unlabelled) > 1:
        raise InputError(f"{table.name}: which two columns hold the people?\n{NAME_THEM}")
    ends = ends or next(iter(unlabelled), None) or _alike(table, free)
    for pair in (pair for pair in pairs if "household" in words_of(header[pair[0]])):
        homes = {
            own
            for end, home in zip(ends, pair, strict=True)
            for own in zip(table.cells(end), table.cells(home), strict=True)
        }
        if len(dict(homes)) < len(homes):
            raise InputError(
                f'{table.name}: one id in "{header[ends[0]]}" has several households.\n'
                "Give each person an id of their own."
            )
    return ends


def _by_content(table: Table) -> ContactColumns:
    filled = [column for column in range(len(table.header)) if table.sample(column)]
    clocks = [i for i in filled if any(map(is_date, table.sample(i)))] if len(filled) > 2 else []
    numeric = _numeric(table, [i for i in filled if i not in clocks])
    large = [i for i in numeric if _holds_unix_times(table, i)]
    if len(large) == 1 and len(filled) > 2:  # Ids may be that large too, but they come in pairs.
        clocks += large
    ends = _alike(table, [i for i in filled if i not in clocks])
    if ends[0] != filled[0] and filled[0] not in clocks:
        clocks = [filled[0], *clocks]
    extra = [i for i in numeric if i not in (*ends, *clocks)]
    if clocks == filled[:1] and len(filled) == 5:  # SocioPatterns adds the two people's classes.
        extra = []
    if len(extra) > 1 or len(clocks) > 1 or (extra and clocks and clocks[0] < extra[0]):
        unclear = extra[-1] if extra else clocks[0]
        raise InputError(
            f"{table.name}: is column {unclear + 1} a weight, a time, or neither?\n"
            'Add a header such as "i j time weight".'
        )
    if extra and not clocks and _could_be_times(table, ends, extra[0]):
        raise InputError(
            f"{table.name}: is column {extra[0] + 1} a weight, or a time?\n"
            'Add the header "i j weight" or "i j time".'
        )
    return ContactColumns(ends, next(iter(clocks), None), next(iter(extra), None))


def _holds_unix_times(table: Table, column: int) -> bool:
    texts = table.sample(column)
    return all(re.fullmatch(r"\d+(\.\d+)?", t) and float(t) > _EARLIEST_UNIX_TIME for t in texts)


def _could_be_times(table: Table, ends: tuple[int, int], column: int) -> bool:
    """Return whether a column rises or repeats pairs, as times do and weights do not."""
    values = numbers_of(table, column)
    pairs = list(zip(*(table.cells(end) for end in ends), strict=True))
    comes_again = len(set(pairs)) < len(set(zip(pairs, values.tolist(), strict=True)))
    is_in_order = np.all(np.diff(values) >= 0) and len(np.unique(values)) > 3
    return comes_again or bool(is_in_order and not np.any(values % 1))


def _alike(table: Table, columns: Sequence[int]) -> tuple[int, int]:
    """Return the two neighbouring columns, of the first three, that draw on the same ids."""
    if len(columns) == 2:
        return columns[0], columns[1]
    ids = [ids_in(table, column) for column in columns[:3]]
    sets = [set(own) - {""} for own in ids]
    shares = [len(a & b) / max(len(a | b), 1) for a, b in itertools.pairwise(sets)]
    if len(shares) == 2:
        has_fractions = any(re.fullmatch(r"\d*[.,]\d+([eE]\S+)?", text) for text in sets[2])
        if shares[0] > 1.5 * shares[1] or has_fractions:
            return columns[0], columns[1]
        # Small weights look like ids too, but no one is listed as their own contact.
        selves = sum(a == b for a, b in zip(ids[1], ids[2], strict=True))
        if shares[1] > 1.5 * shares[0] and selves <= len(ids[1]) / 100 and len(sets[0]) > 1:
            return columns[1], columns[2]
    raise InputError(f"{table.name}: which two columns hold the people?\n{NAME_THEM}")
