"""The central difference, (f(x + h) - f(x - h)) / 2, which every finite difference here uses."""

from collections.abc import Callable

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._gradients.response import Response

_VALUES_PER_CALL = 4_000_000


def stencil(x: Floats, moves: Floats, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """Return `x + moves` and `x - moves`, within the bounds.

    Near a bound the middle gives way, so that the two points still differ along `moves`.
    """
    low, high = np.minimum(x, low), np.maximum(x, high)
    room = np.minimum(np.abs(moves), (high - low) / 2)
    middle, moves = np.minimum(np.maximum(x, low + room), high - room), np.copysign(room, moves)
    # Rounding could take a point a little past its bound.
    up, down = np.minimum(np.maximum([middle + moves, middle - moves], low), high)
    return up, down


def central_differences(
    function: Callable[[Floats], Floats], x: Floats, moves: Floats, low: Floats, high: Floats
) -> Floats:
    """Return the change in `function` for each row of `moves`. It takes a row for each point."""
    values = function(np.concatenate(stencil(x, moves, low, high)))
    return np.asarray((values[: len(moves)] - values[len(moves) :]) / 2)


def quotients(response: Response, rows: Floats, steps: Floats) -> Floats:
    """Return a quotient for each of the response's seeds, samples, entries and parameters.

    `rows` has each seed's point. A whole number moves to its neighbours, and a parameter with a
    step of 0 gets a derivative of 0. Many runs go into one call, so that all cores work.
    """
    low, high = np.minimum(rows, response.low), np.maximum(rows, response.high)
    up, down = stencil(rows, np.broadcast_to(steps, rows.shape), low, high)
    up = np.where(response.whole, np.minimum(rows + 1, high), up)
    down = np.where(response.whole, np.maximum(rows - 1, low), down)
    (count, width), movable = rows.shape, np.flatnonzero((up > down).any(axis=0))
    found = np.zeros((count, response.samples, response.entries, width))
    at_once = max(1, _VALUES_PER_CALL // max(rows.size + found[..., 0].size if width else 1, 1))
    for first in range(0, len(movable), at_once):
        places, sides = movable[first : first + at_once], []
        points, numbers = np.tile(rows, (len(places), 1, 1)), np.tile(np.arange(count), len(places))
        for end in (up, down):
            points[np.arange(len(places)), :, places] = end.T[places]
            sides.append(response.at(points.reshape(-1, width), numbers))
        changes = np.moveaxis((sides[0] - sides[1]).reshape(len(places), *found.shape[:3]), 0, -1)
        found[..., places] = changes / np.where(up > down, up - down, np.inf)[:, None, None, places]
    return found
