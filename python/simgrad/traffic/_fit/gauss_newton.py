"""Gauss-Newton steps by conjugate gradients, whose cost grows with the routes and no faster."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from simgrad._base.arrays import Floats
from simgrad.traffic._fit.flow_model import FlowModel, Point
from simgrad.traffic._fit.misfit import Term, loss_of

_CG_STEPS, _PROBES, _HALVINGS = 40, 8, 12
_LONGEST_STEP, _TOLERANCE, _LEAST_STEPS = 3.0, 1e-3, 5


class Linear(NamedTuple):
    """It predicts `offset + slopes @ inputs`, which are `assignment @ flows` and the manner."""

    assignment: sparse.csr_array
    slopes: sparse.csr_array
    offset: Floats
    stiffness: Floats | float = 0.0
    """For each input, one over the square of how far a step may trust the slopes."""


@dataclass(frozen=True, eq=False)
class LeastSquares:
    model: FlowModel
    linear: Linear
    terms: Sequence[Term]
    centre: Floats
    """Of the factors' prior."""

    def solved(
        self, point: Point, steps: int, has_time: Callable[[], bool] = lambda: True
    ) -> Point:
        value = np.inf
        for done in range(steps):
            before, (point, value) = value, self.step(point)
            if before - value < _TOLERANCE * value or (done >= _LEAST_STEPS and not has_time()):
                break
        return point

    def predicted(self, point: Point, flows: Floats) -> Floats:
        inputs = np.append(self.linear.assignment @ flows, self.model.manner(point))
        return np.asarray(self.linear.offset + self.linear.slopes @ inputs)

    def value(self, point: Point) -> float:
        flows = self.model.flows(point)
        value = float(loss_of(self.terms, self.predicted(point, flows)).value.sum())
        return value + self.model.penalty(point, flows, self.centre)[0]

    def step(self, point: Point, size: float = 1.0) -> tuple[Point, float]:
        """Return a better point, at most that share of a full step away, and its objective."""
        direction = self._direction(point)
        change = self.model.on_flows @ direction.factors + direction.own
        # A flow may shrink at any pace, but only so fast towards a size that matters.
        room = _LONGEST_STEP + (-np.log(self.model.flows(point))).clip(0)
        size = min(size, 1 / max((change / room).max(), 1e-9))
        before = self.value(point)
        for _ in range(_HALVINGS):
            if (value := self.value(moved := point.moved(direction, size))) <= before:
                return moved, value
            size /= 2
        return point, before

    def _direction(self, point: Point) -> Point:
        model, (assignment, slopes, _, stiffness) = self.model, self.linear
        flows, count = model.flows(point), len(point.factors)
        _, pull, curvature = loss_of(self.terms, self.predicted(point, flows))
        # Each cell's own term is scaled so that the prior's curvature is one throughout.
        root = np.sqrt(flows)
        assigned, sloped, on_flows, on_manner = (
            own.T for own in (assignment, slopes, model.on_flows, model.on_manner)
        )

        def jvp(step: Floats) -> Floats:
            change = flows * (model.on_flows @ step[:count]) + root * step[count:]
            return np.append(assignment @ change, model.on_manner @ step[:count])

        def vjp(cotangent: Floats) -> Floats:
            of_volumes, of_manner = np.split(cotangent, [assignment.shape[0]])
            of_flows = assigned @ of_volumes
            of_factors = on_flows @ (flows * of_flows) + on_manner @ of_manner
            return np.append(of_factors, root * of_flows)

        def hessian(step: Floats) -> Floats:
            inputs = jvp(step)
            return step + vjp(sloped @ (curvature * (slopes @ inputs)) + stiffness * inputs)

        of_prior = model.penalty(point, flows, self.centre)[1]
        gradient = np.append(of_prior.factors, of_prior.own / root) + vjp(sloped @ pull)
        # The diagonal is estimated as by Hutchinson, from random signs.
        rng, diagonal = np.random.default_rng(0), np.ones_like(gradient)
        for _ in range(_PROBES):
            rows, inputs = (rng.choice([-1.0, 1.0], size) for size in slopes.shape)
            probe = sloped @ (np.sqrt(curvature) * rows) + np.sqrt(stiffness) * inputs
            diagonal += vjp(probe) ** 2 / _PROBES
        shape = len(gradient), len(gradient)
        step = cg(
            LinearOperator(shape, hessian, dtype=float),
            -gradient,
            rtol=1e-3,
            maxiter=_CG_STEPS,
            M=LinearOperator(shape, lambda own: own / diagonal, dtype=float),
        )[0]
        return Point(step[:count], step[count:] / root)
