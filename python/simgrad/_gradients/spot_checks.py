"""Cheap tests of gradients that were taken for each seed, by an adjoint or over a short step."""

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._gradients.response import Numbers, Response
from simgrad._gradients.stencil import stencil

_SEEDS = 4
# A gradient is suspect if it scatters by this many times the output's own spread per typical size.
# Differences are then less noisy even if their two runs have nothing in common.
_SCATTER = 10.0
# With no spread, it is suspect if it would change the output by this many times its own value.
_STEEPNESS = 100.0
# The test moves so far that the gradient predicts this many spreads, and wants this share of that.
_SPREADS, _SHARE = 5.0, 0.3
_SHORTER, _TOLERANCE, _ROUNDING = 8.0, 1e-3, 1e-13

MAX_RUNS_TO_CHECK = 2 * _SEEDS


def explodes(response: Response, values: Floats, rows: Floats) -> bool:
    """Return whether the derivatives of single runs dwarf any real change, as in a chaotic model.

    `values` and `rows` are the response and its gradient on the response's first seeds.
    """
    is_known = np.isfinite(values)
    if not is_known.any():
        return False
    with np.errstate(all="ignore"):
        scaled = np.where(response.whole, 0.0, rows * response.sizes)
        if not np.isfinite(scaled[is_known] ** 2).all():
            return bool(np.isinf(scaled[is_known] ** 2).any() and np.isfinite(scaled).any())
        spread, scatter = values[is_known].std(), scaled[is_known].std(axis=0).max(initial=0.0)
        if spread <= _ROUNDING * np.abs(values[is_known]).max():
            spread = np.abs(values[is_known]).max() * _STEEPNESS / _SCATTER
            scatter, wanted = np.abs(scaled[is_known]).max(initial=0.0), spread / _SCATTER
        else:
            wanted = _SPREADS * spread
    if not scatter > _SCATTER * spread > 0:
        return False
    lengths = np.where(is_known, np.abs(scaled).sum(axis=1), 0.0)
    numbers = np.argsort(-lengths)[: min(_SEEDS, np.count_nonzero(lengths))]
    # A steep run is moved less, so that each is predicted to change by the same amount.
    shares = np.minimum(wanted / lengths[numbers], 1.0)[:, None]
    moves = np.sign(scaled[numbers]) * response.sizes * shares
    predicted, found = _along(response, rows, numbers, moves)
    return bool(np.nanmedian(np.append(found / predicted, 0.0)) < _SHARE)


def is_bent(response: Response, values: Floats, rows: Floats, steps: Floats) -> bool:
    """Return whether differences over `steps` disagree with ones over far shorter steps."""
    numbers = np.flatnonzero(np.isfinite(values))[:1]
    if not len(numbers):
        return False
    signs = np.random.default_rng(0).choice([-1.0, 1.0], len(steps))
    moves = np.where(response.whole, 0.0, signs * steps / _SHORTER)
    predicted, found = _along(response, rows, numbers, moves[None])
    allowed = _TOLERANCE * np.linalg.norm(rows[numbers] * moves) + _ROUNDING * abs(values[numbers])
    return not np.abs(predicted - found) <= allowed


def _along(
    response: Response, rows: Floats, numbers: Numbers, moves: Floats
) -> tuple[Floats, Floats]:
    """Return the changes that the gradient predicts, and those that runs show."""
    up, down = stencil(response.x, moves, response.low, response.high)
    above, below = (response.at(end, numbers)[:, 0, 0] for end in (up, down))
    return ((up - down) * rows[numbers]).sum(axis=1), above - below
