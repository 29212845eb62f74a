"""Differences of a model that may fail nearby, with a step that is refined until it is unbiased."""

import functools
import math
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np

from simgrad._base.arrays import Floats, concatenated
from simgrad._base.errors import InputError
from simgrad._base.statistics import standard_error
from simgrad._gradients.stencil import stencil
from simgrad._gradients.time_limit import TimeLimit
from simgrad._protocol.abilities import Baseline
from simgrad._protocol.parameters import Parameter, labels_of
from simgrad._protocol.simulation import Outputs

BATCHES = "_batches"

_MAX_HALVINGS = 32
_NEGLIGIBLE = 1e-4
_ROUNDING = 1e-14
# Moved runs may take this many times as long as those at the point, and these seconds more.
_MAX_SLOWDOWN = 10
_SPARE_SECONDS = 0.25
# A side that fails is tried at these shares of its step, and then left out.
_RETREATS = (1.0, 0.25, 1 / 64)


class _Quotient(NamedTuple):
    """`bend` is half of the forward difference quotient less the backward one."""

    derivative: Floats
    bend: Floats
    rounding: Floats


def guarded_differences(
    run: Callable[[Floats], Outputs],
    parameters: Sequence[Parameter],
    x: Floats,
    baseline: Baseline,
    names: Collection[str],
    steps: Floats,
    refines: bool,
) -> tuple[Outputs, list[str]]:
    """Return the Jacobians of those outputs by seed, and warnings. `x` has a row for each seed.

    If it `refines`, a step is halved for as long as twice that step has a different mean, so that
    the bias from curvature stays below the noise. That takes four runs per parameter, not two.
    """
    low = np.minimum(x, concatenated(parameter.low for parameter in parameters))
    high = np.maximum(x, concatenated(parameter.high for parameter in parameters))
    limit = TimeLimit()
    seconds = _MAX_SLOWDOWN * baseline.seconds + _SPARE_SECONDS

    def moved(i: int, to: Floats, bound: Floats) -> tuple[Outputs, Floats]:
        """Return the outputs and their distance. Where runs fail, the bound is drawn in."""
        point = x.copy()
        for share in _RETREATS:
            point[:, i] = np.clip(x[:, i] + share * (to - x[:, i]), low[:, i], high[:, i])
            if share < 1:
                bound[:, i] = point[:, i]
            if np.array_equal(point[:, i], x[:, i]):
                break
            if outputs := limit.attempt(functools.partial(run, point), seconds):
                return outputs, np.abs(point[:, i] - x[:, i])
            failing.add(i)
        else:
            bound[:, i] = x[:, i]
        return baseline.outputs, np.zeros(len(x))

    def quotients(i: int, halvings: int) -> dict[str, _Quotient]:
        ends = stencil(x[:, i], steps[:, i] / 2.0**halvings, low[:, i], high[:, i])
        (above, up), (below, down) = moved(i, ends[0], high), moved(i, ends[1], low)
        if i in failing and not (up + down).any():
            raise InputError(
                f"the model fails or does not end once {labels_of(parameters)[i]} is moved, so "
                f'"{min(names)}", which needs differences, has no gradient.\n'
                'Let it run at nearby values, or use gradient="pathwise".'
            )
        return {k: _quotient(below[k], baseline.outputs[k], above[k], down, up) for k in names}

    columns, warnings = [], []
    failing: set[int] = set()
    with limit:
        for i, label in enumerate(labels_of(parameters)):
            at, column = functools.cache(functools.partial(quotients, i)), {}
            for name in sorted(names):
                column[name] = at(0)[name].derivative
                if refines and (len(x) > 1 or name.endswith(BATCHES)):
                    column[name], warning = _refined(at, name)
                    if warning:
                        output = name.removesuffix(BATCHES)
                        warnings.append(f'The derivative of "{output}" by {label} {warning}')
            columns.append(column)
    return {k: np.stack([column[k] for column in columns], axis=-1) for k in names}, warnings


def _quotient(below: Floats, at: Floats, above: Floats, down: Floats, up: Floats) -> _Quotient:
    def over(change: Floats, width: Floats) -> Floats:
        # A parameter cannot move past its bound.
        return np.asarray((change.T / np.where(width > 0, width, np.inf)).T)

    with np.errstate(invalid="ignore"):
        bend = (over(above - at, up) - over(at - below, down)) / 2
        rounding = over(_ROUNDING * np.abs(at), up + down)
        return _Quotient(over(above - below, up + down), bend, rounding)


def _refined(at: Callable[[int], dict[str, _Quotient]], name: str) -> tuple[Floats, str | None]:
    """Return the derivatives of the longest step that is consistent, and a warning or None."""

    def samples(halvings: int) -> _Quotient:
        own = at(halvings)[name]
        return own if len(own.derivative) > 1 else _Quotient(*(batches[0] for batches in own))

    def change(halvings: int) -> Floats:
        return samples(halvings - 1).derivative - samples(halvings).derivative

    def agrees(halvings: int) -> bool:
        """A change that is small but certain must also shrink, as a jump's would grow."""
        own, gap = samples(halvings), np.abs(change(halvings).mean(0))
        differs = gap > _noise(change(halvings)) + own.rounding.mean(0)
        if np.any(differs & (gap > _NEGLIGIBLE * np.abs(own.derivative.mean(0)))):
            return False
        return not (differs.any() and np.any(differs & (abs(change(halvings + 1).mean(0)) > gap)))

    def is_lopsided(halvings: int) -> bool:
        """Two steps that both span a steep rise on one side may agree by chance."""
        own = samples(halvings)
        allowed = _noise(own.bend) + np.abs(own.derivative.mean(0)) / 4 + own.rounding.mean(0)
        return bool(np.any(np.abs(own.bend.mean(0)) > allowed))

    with np.errstate(invalid="ignore"):
        for k in range(_MAX_HALVINGS):
            if agrees(k) and (not is_lopsided(k) or agrees(k + 1)):
                break
        else:
            return at(0)[name].derivative, (
                "did not settle as its step shrank. The mean may jump at this very point."
            )
        # So short a step may meet no jump at all, which is no proof of a zero.
        k -= not at(k)[name].derivative.any()
        # Jumps are noisier over a shorter step, unless it has become too short to meet any.
        if (
            np.any(
                standard_error(samples(k).derivative) < standard_error(samples(0).derivative) / 4
            )
            and k > 0
        ):
            return at(k)[name].derivative, (
                "needed so short a step that it may miss some jumps. Use more replications."
            )
    return at(k)[name].derivative, None


def _noise(samples: Floats) -> Floats:
    """Chance alone takes a mean past this in about one of 100 outputs, of any size."""
    return math.sqrt(2 * math.log(20 * samples[0].size)) * standard_error(samples)
