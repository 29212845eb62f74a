"""The periods in which flows are steady."""

import math
from collections.abc import Sequence

import numpy as np

from simgrad._base.arrays import Floats, Ints
from simgrad.traffic._counts.observations import Count, Observations, Speed

_SHORTEST, _MOST = 900.0, 24
_NEAR = 900.0


def periods_of(observations: Observations, begin: float, end: float) -> Floats:
    """Return their bounds. They follow the data's intervals, and one takes each long rest."""
    spans = [_spans(observations.counts), _spans(observations.speeds)]
    usual = min(float(np.median(np.diff(own))) for own in spans if len(own))
    first, last = spans[0].min(), np.vstack(spans).max()
    length = usual * math.ceil(max(_SHORTEST, (last - first) / _MOST) / usual - 1e-9)
    inner = [first - _NEAR, *np.arange(first, last - length / 2, length), last, last + _NEAR]
    # A short rest, such as a warm-up, joins the period beside it.
    rest = min(length, _NEAR) / 2
    return np.array([begin, *(t for t in inner if begin + rest < t < end - rest), end])


def busy_seconds(observations: Observations, periods: Floats) -> Floats:
    """Return each period's length, or zero if it is too far from all data to be given traffic."""
    spans = np.unique(np.vstack([_spans(observations.counts), _spans(observations.speeds)]), axis=0)
    is_near = (spans[:, :1] - _NEAR < periods[1:] - 1) & (periods[:-1] + 1 < spans[:, 1:] + _NEAR)
    return np.asarray(np.diff(periods) * is_near.any(axis=0))


def _spans(rows: Sequence[Count | Speed]) -> Floats:
    return np.array([(own.begin, own.end) for own in rows]).reshape(-1, 2)


def period_of(times: Floats, periods: Floats) -> Ints:
    return np.searchsorted(periods[1:-1], times, side="right")
