"""Finds the best estimate of the demand, and then others that fit about as well."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._base.errors import SumoError
from simgrad._optim.loop import Loop
from simgrad.traffic._demand.demand import Demand, Measured
from simgrad.traffic._demand.passages import Passages
from simgrad.traffic._fit.arrivals import Arrivals
from simgrad.traffic._fit.descent import Descent
from simgrad.traffic._fit.flow_model import Point
from simgrad.traffic._fit.gauss_newton import LeastSquares
from simgrad.traffic._fit.guess import Guess
from simgrad.traffic._fit.influences import influences_on
from simgrad.traffic._fit.outputs import Outputs
from simgrad.traffic._fit.pacing import Pacing
from simgrad.traffic._fit.queues import Queues
from simgrad.traffic._fit.simulators import Simulator
from simgrad.traffic._fit.task import Task
from simgrad.traffic._fit.vehicles import Vehicles

_SMALLEST_STEP, _FIRST_WIDTH = 0.3, 1.7
_LEAST_ROUNDS, _GOOD_MISFIT = 4, 0.1
# The times of arrival are left alone towards the end, so that SUMO's corrections can settle.
_RUNS_FOR_ARRIVALS, _ARRIVALS_UNTIL = 20, 0.75
_RECENT, _FAR_BETTER = 5, 1.2
# Another demand has a prior whose flows are drawn with this share of their deviation, at the most.
_FLOW_DISTANCE, _MOST_GROWTH, _REDRAWING_STEPS, _OTHER_ROUNDS = 0.6, 1.2, 4, 6
# It fits as well if its misfit is no more than the best one's, by this factor and this margin.
_AS_WELL = 1.5, 0.1
# A check has few runs, so it allows this much more.
_IN_A_CHECK = 2.0


class Visit(NamedTuple):
    guess: Guess
    simulated: Floats
    """Its mean outputs on the engine."""
    waits: Floats


class Search:
    """It holds the best so far of each demand, which is what Ctrl-C leaves."""

    def __init__(
        self,
        task: Task,
        first: tuple[LeastSquares, Point],
        engine: Simulator,
        sumo: Simulator | None,
        rng: np.random.Generator,
    ) -> None:
        self._engine, self._sumo, self._rng = engine, sumo, rng
        (problem, point), self._outputs = first, Outputs(task)
        flows = problem.model.flows(point)
        self._start = Guess(point, problem.centre, Vehicles(task, problem.model, flows, rng))
        influences = influences_on(task.graph, problem.model, flows, self._outputs.roads)
        self._descent = Descent(task, problem, self._outputs, influences)
        self._queues = Queues(task.graph, task.observations, float(np.ptp(task.periods)))
        self._waits_in_sumo = np.zeros(task.graph.size)
        """By how much they were last longer than on the engine."""
        has_speeds = bool(task.observations.speeds)
        self._arrivals = Arrivals(self._outputs, influences, task.periods) if has_speeds else None
        self._visits: list[Visit] = []
        self._others: list[Guess] = []
        self.sumo_failure: str | None = None

    @property
    def guesses(self) -> list[Guess]:
        return [self._estimate().guess if self._visits else self._start, *self._others]

    def descend(self, loop: Loop, pacing: Pacing) -> None:
        guess, engine, rng, is_confirmed = self._start, self._engine, self._rng, not self._sumo
        for done in itertools.count():
            if not (plan := pacing.round(done)):
                break
            loop.progress("Fitting through the simulator", 0.85 * plan.share)
            self._visits.append(visit := self._visit(guess, plan.checks))
            is_good = done >= _LEAST_ROUNDS and self._misfit(visit) < _GOOD_MISFIT
            if plan.sumo_runs or (is_good and not is_confirmed):
                self._correct(visit, plan.sumo_runs or 1)
                is_confirmed = True
            if is_good and self._misfit(visit) < _GOOD_MISFIT:
                return
            self._descent.charge(guess, visit.waits + self._waits_in_sumo)
            simulated, runs = self._outputs.corrected(visit.simulated), plan.perturbations
            is_their_turn = done % 2 and done > 1 and plan.share < _ARRIVALS_UNTIL
            if self._arrivals and is_their_turn and runs >= _RUNS_FOR_ARRIVALS:
                guess = self._arrivals.improved(guess, simulated, engine, runs, rng)
            else:
                if runs:
                    width = 1 + (_FIRST_WIDTH - 1) * (1 - plan.share)
                    self._descent.differentiate(guess, engine, runs * (1 + (not done)), width, rng)
                guess = self._descent.stepped(guess, simulated, max(1 - plan.share, _SMALLEST_STEP))
            loop.budget.spend(1)
        self._visits.append(self._visit(guess, 2))

    def vary(self, loop: Loop, pacing: Pacing) -> None:
        """Fit others to priors that are drawn at random: randomised maximum likelihood."""
        count = pacing.demands - 1
        for left in range(count, 0, -1):
            loop.progress("Fitting other demands", 0.95 - 0.1 * left / count)
            best = self._estimate()
            other = self._other(best, pacing, left)
            # The descent may have been caught in a jam that a fresh draw is free of.
            if not self._fits_as_well(best, other):
                self._visits, other = [other], best
            self._others.append(other.guess)

    def _other(self, best: Visit, pacing: Pacing, left: int) -> Visit:
        """One that does not come to fit as well is drawn again, nearer to the best."""
        found: list[Visit] = []
        for distance in (1.0, 0.5, 0.0):
            if not pacing.runs_for_other(1):
                break
            guess = self._redrawn(best, distance)
            for done in range(_OTHER_ROUNDS):
                if not (runs := pacing.runs_for_other((left + 1) * _OTHER_ROUNDS - done)):
                    break
                found.append(visit := self._visit(guess, runs))
                simulated = self._outputs.corrected(visit.simulated)
                guess = self._descent.stepped(guess, simulated, 1 - done / _OTHER_ROUNDS)
            if found and self._fits_as_well(min(found, key=self._misfit), best):
                break
        return (
            min(found, key=self._misfit) if found else best._replace(guess=self._redrawn(best, 0))
        )

    def _fits_as_well(self, visit: Visit, other: Visit) -> bool:
        return self._misfit(visit) <= _AS_WELL[0] * self._misfit(other) + _AS_WELL[1]

    def passing(self, checks: Sequence[Measured]) -> list[int]:
        """Return the places of the demands that their checks bear out. SUMO may jam on one."""
        misfits = [self._outputs.misfit(own) for own in self._outputs.of(checks)]
        most = _IN_A_CHECK * (_AS_WELL[0] * min(misfits) + _AS_WELL[1])
        return [place for place, misfit in enumerate(misfits) if misfit <= most]

    def _redrawn(self, best: Visit, distance: float) -> Guess:
        model, rng, point = best.guess.vehicles.model, self._rng, best.guess.point
        drawn = replace(
            best.guess, centre=model.draw_factors(_FLOW_DISTANCE * distance, distance, rng)
        )
        if distance:
            simulated = self._outputs.corrected(best.simulated)
            problem = self._descent.problem(drawn, simulated, is_local=False)
            point = problem.solved(point, _REDRAWING_STEPS)
        flows = model.flows(point)
        # Random factors on many uncounted flows raise their sum, which is no sign of doubt.
        if flows.sum() > _MOST_GROWTH * best.guess.flows.sum() + 1:
            return self._redrawn(best, distance / 2 * (distance > _FLOW_DISTANCE / 2))
        return Guess(point, drawn.centre, best.guess.vehicles.redrawn(flows, rng))

    def _run(self, simulator: Simulator, guess: Guess, runs: int) -> tuple[Floats, Floats]:
        def read(demand: Demand, passages: Passages) -> tuple[Measured, Floats]:
            return simulator.gauges.read(passages), self._queues.waits(demand, passages)

        measured, waits = zip(*simulator.map([guess.demand] * runs, read), strict=True)
        return self._outputs.mean(measured), np.mean(waits, axis=0)

    def _visit(self, guess: Guess, runs: int) -> Visit:
        return Visit(guess, *self._run(self._engine, guess, runs))

    def _misfit(self, visit: Visit) -> float:
        return self._outputs.misfit(self._outputs.corrected(visit.simulated))

    def _estimate(self) -> Visit:
        """SUMO's corrections hold for the latest visits, so an earlier one must be far better."""
        recent, best = (min(self._visits[i:], key=self._misfit) for i in (-_RECENT, 0))
        return recent if self._misfit(recent) <= _FAR_BETTER * self._misfit(best) else best

    def _correct(self, visit: Visit, runs: int) -> None:
        if not self._sumo:
            return
        try:
            simulated, waits = self._run(self._sumo, visit.guess, runs)
        except SumoError as error:
            self._sumo, self.sumo_failure = None, str(error)
        else:
            self._outputs.compare(simulated - visit.simulated, runs)
            self._waits_in_sumo = waits - visit.waits
