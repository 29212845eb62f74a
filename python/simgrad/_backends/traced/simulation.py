"""A traced model behind the `Simulation` protocol, and the choice of its gradient."""

import copy
import typing
from collections.abc import Iterable, Sequence
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from simgrad._backends.common.snapshot.snapshot import Snapshot
from simgrad._backends.native.simulation import NativeRun
from simgrad._backends.traced.adjoint import Rule
from simgrad._backends.traced.calls import Objective
from simgrad._backends.traced.checked import CheckedEngines
from simgrad._backends.traced.eager import EagerRuns
from simgrad._backends.traced.engines import Cotangent
from simgrad._backends.traced.fingerprint import Fingerprint, fingerprint_of
from simgrad._backends.traced.model import Gradient, Model
from simgrad._base.arrays import Floats
from simgrad._base.errors import check_choice
from simgrad._base.mistakes import error_at
from simgrad._base.threads import thread_count
from simgrad._gradients import corrected
from simgrad._gradients.damped import Damped
from simgrad._gradients.differences import STEP, Differences
from simgrad._protocol.modes import Mode, exact
from simgrad._protocol.simulation import Outputs, as_rows, as_seeds, check_output_names

# In a smooth run nothing jumps, so a difference can be short.
_SMOOTH_STEPS = {"float32": 1e-2, "float64": 1e-5}
_MAX_RUNS_TO_SEARCH_WITH = 13
_SHARE_OF_SEARCH_DAMPED = 0.5
_MAX_ERROR_TO_SEARCH_WITH = 0.8


class TracedSimulation:
    _spreads_itself = True

    def __init__(self, engines: CheckedEngines, mode: Mode, gradient: Gradient) -> None:
        check_choice("gradient", gradient, typing.get_args(Gradient))
        self.mode = mode
        self.parameters = engines.calls.parameters
        self.steps, self.warmup = engines.calls.steps, engines.calls.warmup
        self._engines = engines
        self._gradient = gradient
        self._fits: dict[frozenset[str], Damped] = {}

    def with_mode(self, mode: Mode) -> Self:
        twin = copy.copy(self)
        twin.mode = mode
        return twin

    def with_steps(self, steps: int, warmup: int = 0) -> Self:
        own = self._engines
        engines = CheckedEngines(own.snapshot, steps, warmup, own.threads, own.first)
        return type(self)(engines, self.mode, self._gradient)

    def run(self, x: ArrayLike, seeds: Iterable[int]) -> Outputs:
        return self._engines.run(self.mode, x, seeds)

    def start(self, x: ArrayLike, seed: int) -> NativeRun:
        return self._engines.start(self.mode, x, seed)

    def vjp(
        self, x: ArrayLike, seeds: Iterable[int], cotangent: Cotangent
    ) -> tuple[Outputs, Floats]:
        engines, listed = self._engines, as_seeds(seeds).tolist()
        check_output_names(cotangent, engines.recording(self.mode).shapes)
        method = self._method(cotangent)
        if method == "adjoint":
            is_exact = self.mode == exact
            if is_exact and (line := engines.survey(cotangent).draw_line):
                raise error_at(
                    line,
                    "this draw is taken exactly, so its adjoint would be zero.\n"
                    'Use gradient="auto", or the mode smooth or straight_through.',
                )
            rule: Rule = "pathwise" if is_exact else "through"
            outputs, gradients = engines.pull(self.mode, [(rule, 1.0)], x, listed, cotangent)
            return outputs, gradients[:, 0]
        rows = as_rows(x, engines.calls.width, len(listed))
        if method == "damped":
            return self._damped(frozenset(cotangent)).gradient(engines, rows, listed, cotangent)
        if method == "corrected":
            return corrected.gradient(engines, rows, listed, cotangent)
        step = _SMOOTH_STEPS[engines.calls.dtype] if self.mode.name == "smooth" else STEP
        differences = Differences(self.run, self.parameters, rows, listed, cotangent, step)
        return self.run(x, listed), differences.each()

    @property
    def estimator(self) -> str:
        method = self._method(self._aim)
        if method == "adjoint":
            return "pathwise adjoint" if self.mode == exact else f"adjoint of the {self.mode} run"
        runs = f"on common random numbers ({self._gradient_runs()} runs)"
        return {
            "differences": f"central differences {runs}",
            "corrected": f"damped adjoints, corrected by differences {runs}",
            "damped": "damped adjoint",
        }[method]

    @property
    def _aim(self) -> list[str]:
        """The objective's output, or else all."""
        calls, shapes = self._engines.calls, self._engines.recording(self.mode).shapes
        return [calls.objective_name(shapes)] if calls.objective is not None else list(shapes)

    @property
    def _objective_definition(self) -> Objective | None:
        objective = self._engines.calls.objective
        return objective if callable(objective) else None

    def _objective_fingerprint(self) -> Fingerprint:
        return fingerprint_of(self._engines.recording(exact).summaries[-1:])

    def _method(self, names: Iterable[str]) -> Gradient:
        if self._gradient == "differences":
            return "differences"
        if self.mode != exact or not self._engines.calls.width:
            return "adjoint"
        if self._gradient != "auto":
            return self._gradient
        if not self._engines.survey(names).meets_decision:
            return "adjoint"
        is_few = 2 * self._engines.calls.width + 1 <= corrected.MAX_RUNS
        return "differences" if is_few else "corrected"

    def _damped(self, names: frozenset[str]) -> Damped:
        if names not in self._fits:
            self._fits[names] = Damped.fitted(self._engines, names)
        return self._fits[names]

    def _gradient_runs(self) -> int:
        """What a gradient costs, in exact runs."""
        method = self._method(self._aim)
        if method == "differences":
            return 2 * self._engines.calls.width + 1
        return corrected.MAX_RUNS if method == "corrected" else 1 + corrected.RUNS_PER_PASS

    def _for_search(self, share: float) -> Self:
        """A search begins with the cheap gradient, and ends with the one that can be trusted."""
        is_costly = self._gradient == "auto" and self._gradient_runs() > _MAX_RUNS_TO_SEARCH_WITH
        if not is_costly or share >= _SHARE_OF_SEARCH_DAMPED:
            return self
        if self._damped(frozenset(self._aim)).error > _MAX_ERROR_TO_SEARCH_WITH:
            return self
        twin = copy.copy(self)
        twin._gradient = "damped"
        return twin

    def _is_continuous(self) -> bool:
        return self._gradient == "adjoint" or not self._engines.survey(self._aim).meets_decision

    def _explain_nan(self, x: Floats, seed: int) -> None:
        self._sound_run(x, [seed])

    def _sound_run(self, x: Floats, seeds: Sequence[int], eager: bool = False) -> Outputs:
        """A NaN is an error. An eager run finds the line that made it."""
        if eager:
            return EagerRuns(self._engines.calls, self.mode).run_all(x, seeds)
        outputs = self.run(x, seeds)
        failed = [np.isnan(rows).reshape(len(seeds), -1).any(axis=1) for rows in outputs.values()]
        for number in np.flatnonzero(np.any(failed, axis=0))[:1]:
            EagerRuns(self._engines.calls, self.mode).run(x, seeds[number])
        return outputs


def trace(
    model: Model,
    steps: int | None = None,
    *,
    mode: Mode = exact,
    gradient: Gradient | None = None,
    threads: int | None = None,
) -> TracedSimulation:
    """The model as a `Simulation`. What is not given here is the model's own."""
    return traced(model, steps, mode, gradient, threads, None)


def traced(
    model: Model,
    steps: int | None,
    mode: Mode,
    gradient: Gradient | None,
    threads: int | None,
    objective: Objective | str | None,
    *,
    copies: bool = True,
) -> TracedSimulation:
    """Of a snapshot, if it `copies` the model. Otherwise it is traced when it is first run."""
    engines = CheckedEngines(Snapshot((model, objective)), steps, 0, thread_count(threads))
    engines = engines.on_a_copy(mode) if copies else engines
    return TracedSimulation(engines, mode, gradient or model.gradient)
