"""An event calendar, a queue and a tally, as those of events.hpp."""

import enum
import heapq
import itertools
import math
from collections.abc import Iterator
from typing import Any

from simgrad._backends.event.decisions import RUNNING, is_active, outcome, smoothed
from simgrad._backends.event.derivatives import plain
from simgrad._backends.event.watch import WATCH, Watch
from simgrad._base.errors import check_whole
from simgrad._base.mistakes import Mistake


class Calendar:
    """The event list of a discrete-event model, with the clock `now`.

    A loop over it yields the events by time, and those of one time in the order of their
    scheduling.
    """

    def __init__(self) -> None:
        self.now: Any = 0.0
        self._order: list[tuple[float, int]] = []
        self._events: dict[int, tuple[Any, Any]] = {}
        self._tickets = itertools.count()

    def __len__(self) -> int:
        return len(self._events)

    def at(self, time: Any, event: Any) -> int:
        """Schedule an event, and return a ticket for `cancel`.

        Args:
            time: When it is due.
            event: Any object.
        """
        due, ticket = plain(time), next(self._tickets)
        if not due >= plain(self.now):
            # Smoothing may take a delay below 0, as a smooth minimum is less than either side.
            is_smoothed = RUNNING.get().name == "smooth" and (
                is_active(time) or is_active(self.now)
            )
            if math.isnan(due) or not is_smoothed:
                raise Mistake(
                    f"an event cannot be scheduled at {due:g}, as it is {self.now:g} now."
                )
            time, due = self.now, plain(self.now)
        heapq.heappush(self._order, (due, ticket))
        self._events[ticket] = time, event
        return ticket

    def after(self, delay: Any, event: Any) -> int:
        """Schedule an event some time from now, and return a ticket for `cancel`.

        Args:
            delay: The time until it is due.
            event: Any object.
        """
        return self.at(self.now + delay, event)

    def cancel(self, ticket: int) -> None:
        """Take an event off the calendar, unless it is past.

        Args:
            ticket: What `at` or `after` returned.
        """
        self._events.pop(ticket, None)

    def until(self, horizon: Any = math.inf) -> Iterator[Any]:
        """Move the clock to each event in turn, and yield that event.

        Args:
            horizon: The last time to yield events of. If it is finite, the clock ends there.
        """
        order, events, end = self._order, self._events, plain(horizon)
        watch = WATCH.get()
        while order and order[0][0] <= end:
            if entry := events.pop(heapq.heappop(order)[1], None):
                self.now, event = entry
                if watch:
                    self._show(watch, event, horizon)
                yield event
        if plain(self.now) < end < math.inf:
            self.now = horizon

    def __iter__(self) -> Iterator[Any]:
        return self.until()

    def _show(self, watch: Watch, event: Any, horizon: Any) -> None:
        """The order of two events is a decision too, and so is whether one is due by the end."""
        kind, now = _kind_of(event), smoothed(self.now)
        if horizon is not math.inf:
            watch.note(("horizon", kind), smoothed(horizon), now)
        if self._order and (following := self._events.get(self._order[0][1])):
            watch.note((kind, _kind_of(following[1])), smoothed(following[0]), now)


def _kind_of(event: Any) -> object:
    label = event[0] if isinstance(event, tuple) and event else event
    return label if isinstance(label, str | enum.Enum) else getattr(label, "__code__", type(label))


class Tally:
    """Observations in their order. The statistics of none are NaN.

    As the output "wait" it gives its mean, and also "wait_batches" with its batch means.

    Args:
        warmup: The number of first observations to leave out.
        batches: The number of batch means.
    """

    def __init__(self, warmup: int = 0, batches: int = 20) -> None:
        check_whole("warmup", warmup, 0)
        check_whole("batches", batches, 2)
        self.values: list[Any] = []
        self.warmup_left, self._batches = warmup, batches

    def __len__(self) -> int:
        return len(self.values)

    def add(self, value: Any) -> None:
        """Add an observation.

        Args:
            value: A number, which may carry derivatives.
        """
        if self.warmup_left:
            self.warmup_left -= 1
        else:
            self.values.append(value)

    def mean(self) -> Any:
        """Return the mean of the observations."""
        return _mean(self.values)

    def batch_means(self) -> list[Any]:
        """Return the means of consecutive batches, whose sizes differ by one at most."""
        ends = [i * len(self) // self._batches for i in range(self._batches + 1)]
        return [_mean(self.values[begin:end]) for begin, end in itertools.pairwise(ends)]

    def quantile(self, level: float) -> Any:
        """Return a quantile, which is linear between the two nearest observations.

        Args:
            level: A number from 0 to 1.
        """
        if not 0 <= level <= 1:
            raise Mistake(f"level must be from 0 to 1, not {level}.")
        if not self.values:
            return math.nan
        ordered, place = sorted(self.values, key=plain), level * (len(self) - 1)
        low, high = ordered[math.floor(place)], ordered[math.ceil(place)]
        return low + place % 1 * (high - low)


def _mean(values: list[Any]) -> Any:
    return sum(values) / len(values) if values else math.nan


class Queue:
    """A priority queue that keeps a `Tally` of its `waits`, and its mean length.

    Args:
        calendar: The calendar whose clock it reads.
        warmup: The number of items that leave before its statistics begin.
        batches: The number of batch means of `waits`.
    """

    def __init__(self, calendar: Calendar, warmup: int = 0, batches: int = 20) -> None:
        self.waits = Tally(warmup, batches)
        self._calendar, self._since = calendar, calendar.now
        self._items: list[tuple[float, int, Any, Any]] = []
        self._numbers = itertools.count()
        # The times of all departures, minus those of all arrivals.
        self._area: Any = 0.0

    def __len__(self) -> int:
        return len(self._items)

    def put(self, item: Any = None, priority: Any = 0) -> None:
        """Add an item.

        Args:
            item: Any object.
            priority: The lowest leaves first. Among equals, the first in is the first out.
        """
        now = self._calendar.now
        self._area -= now
        if is_active(priority) and (watch := WATCH.get()):
            watch.reads_values = True  # The heap compares plain numbers.
        heapq.heappush(self._items, (outcome(priority), next(self._numbers), now, item))

    def get(self) -> Any:
        """Remove the next item, and return it."""
        if not self._items:
            raise Mistake("the queue is empty.\nTest it first, as in `if queue:`.")
        _, _, came, item = heapq.heappop(self._items)
        now = self._calendar.now
        self._area += now
        if self.waits.warmup_left:
            self._since, self._area = now, -len(self) * now
        self.waits.add(now - came)
        return item

    def mean_length(self) -> Any:
        """Return the mean length over time, up to now."""
        now = self._calendar.now
        return (
            (self._area + len(self) * now) / (now - self._since) if now > self._since else math.nan
        )
