"""Standard errors for derivatives that all seeds agree on, and that a rare path may yet change."""

import numpy as np
from numpy.typing import NDArray

from simgrad._base.arrays import Floats
from simgrad._gradients.response import Numbers, Response

ALIKE = 1e-6
# A probe moves by this share of the typical size.
_REACH = 0.9
# No event in n runs allows a probability of 3 / n, which is about this many standard errors.
_UNSEEN = 1.5

MAX_PAIRS_TO_PROBE = 32


def are_alike(rows: Floats) -> NDArray[np.bool_]:
    """Mark the entries whose derivative is the same on every seed."""
    with np.errstate(all="ignore"):
        return np.asarray(np.ptp(rows, axis=0) <= ALIKE * np.abs(rows[0]))


def hidden_slopes(response: Response, rows: Floats, runs: int = 2 * MAX_PAIRS_TO_PROBE) -> Floats:
    """Return what a path that no seed took may add to each derivative, times the number of seeds.

    `rows` are the gradients on the response's first seeds. This takes at most that many `runs`.
    """
    x, is_open = response.x, are_alike(rows) & (response.low < response.high)
    # A whole number moves less far, as all seeds might take the path at its bound.
    count = MAX_PAIRS_TO_PROBE if (is_open & response.whole).any() else len(rows)
    count = min(count, MAX_PAIRS_TO_PROBE, runs // 2)
    if min(len(rows), count) < 2 or not is_open.any():
        return np.zeros(len(x))
    signs = np.random.default_rng(response.seeds[0]).choice([-1.0, 1.0], len(x))
    moves = is_open * np.where(response.whole, np.ceil(response.sizes / 2), _REACH * response.sizes)
    up, down = (np.clip(x + own * moves, response.low, response.high) for own in (signs, -signs))
    change = hidden_changes(response, up, down, np.arange(count))[0]
    # The entries moved together, so they share what was seen.
    return np.asarray(change / np.sqrt(is_open.sum()) / np.where(is_open, moves, np.inf))


def hidden_changes(response: Response, up: Floats, down: Floats, numbers: Numbers) -> Floats:
    """Return for each entry of the response what a rare path may change between two far points.

    A path that is rare at the point is common far from it, so the seeds then change unalike.
    """
    changes = (response.at(up, numbers) - response.at(down, numbers)).reshape(-1, response.entries)
    return np.asarray(_UNSEEN * np.nan_to_num(np.fmax.reduce(changes) - np.fmin.reduce(changes)))


def unseen_error(values: Floats, rows: Floats, sizes: Floats) -> Floats:
    """Return a standard error for each entry of a gradient that was zero on every seed, else 0.

    One more seed might take a path on which the parameter changes the output by its usual spread.
    A model that gave one value on all seeds has no such paths, unless nothing moved it at all.
    """
    with np.errstate(all="ignore"):
        is_zero, spread = ~rows.any(axis=0) & (sizes > 0), np.nan_to_num(values.std(axis=0))
        size = np.where(values[0] != 0, np.abs(values[0]), np.inf)
        is_flat = (spread == 0) & ~rows.any(axis=(0, -1))
        unseen = np.where(is_flat, size, spread)[..., None] / (len(rows) * sizes)
    return np.where(is_zero, unseen, 0.0)
