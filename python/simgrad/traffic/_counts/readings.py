"""Values as the files give them, before classes, lanes and days are put together."""

import math
from collections.abc import Iterable
from typing import Generic, NamedTuple, TypeVar

from simgrad.traffic._counts.observations import Site

HOUR = 3600.0
UNTIMED = (-math.inf, math.inf)
"""The begin and the end of a row that has no times."""
ALL_CLASSES = "total"

P = TypeVar("P")


class Spot(NamedTuple):
    """A place on one lane."""

    edge: int
    lane: int | str
    """Its index from the right, or a label that does not say which lane it is."""
    to_end: float = math.inf
    """A detector's distance from the end of the lane."""


class Reading(NamedTuple, Generic[P]):
    place: P
    begin: float
    end: float
    value: float
    where: str
    day: str = ""
    part: str = ALL_CLASSES
    """Its class of vehicles."""
    is_hourly: bool = False
    """Whether the value is a rate, and not the number in the interval."""
    weight: float = 1.0
    """The vehicles behind a speed."""


Counted = Reading[Site | Spot]


class Notes:
    """Warnings. One that holds for many rows is given once, with the first of them."""

    def __init__(self) -> None:
        self._places: dict[str, dict[str, None]] = {}

    def add(self, where: str, text: str) -> None:
        self._places.setdefault(text, {})[where] = None

    def texts(self) -> tuple[str, ...]:
        return tuple(
            next(iter(own)) + f" and {len(own) - 1:,} more" * (len(own) > 1) + f": {text}"
            for text, own in self._places.items()
        )


def clock_text(seconds: float) -> str:
    minutes, rest = divmod(round(abs(seconds)), 60)
    return "-" * (seconds < 0) + f"{minutes // 60}:{minutes % 60:02}" + f":{rest:02}" * bool(rest)


def span_text(begin: float, end: float) -> str:
    return f"{begin:.10g} to {end:.10g} s ({clock_text(begin)} to {clock_text(end)})"


def some(names: Iterable[str], limit: int = 4) -> str:
    """Name the first few."""
    own = list(dict.fromkeys(names))
    return ", ".join(own[:limit]) + f" and {len(own) - limit:,} more" * (len(own) > limit)
