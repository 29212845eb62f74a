"""A simulation with an objective, a sense and constraints."""

import copy
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from simgrad._base.arrays import Floats, concatenated
from simgrad._base.errors import InputError
from simgrad._base.statistics import standard_error
from simgrad._protocol.abilities import (
    ExplainsNaN,
    HasShapes,
    NoticesChanges,
    cause_of_nan,
    in_mode,
)
from simgrad._protocol.adapter import AnyModel, Options, Start, as_simulation, built, is_function
from simgrad._protocol.estimator import Estimator, Gradient, estimator_of
from simgrad._protocol.modes import Mode, exact
from simgrad._protocol.objective import OBJECTIVE, Objective
from simgrad._protocol.parameters import Parameter, by_name, point_of, start_of
from simgrad._protocol.simulation import (
    Outputs,
    Simulation,
    TimedSimulation,
    as_rows,
    listed_seeds,
    scalar_output,
    twin_of,
)


@dataclass(frozen=True)
class Value:
    """The objective at one point.

    Attributes:
        value: Its mean over the replications.
        stderr: The standard error of that mean, which is NaN for one seed.
    """

    value: float
    stderr: float


@dataclass(frozen=True, eq=False)
class Estimate:
    """The objective and its gradient at one point.

    Attributes:
        value: The objective's mean over the replications.
        stderr: The standard error of that mean.
        grad: The mean gradient.
        grad_stderr: The standard error of each of its entries. It allows for the bias of
            differences as well as for noise.
        estimator: How the gradient was estimated, in words.
    """

    value: float
    stderr: float
    grad: Floats
    grad_stderr: Floats
    estimator: str


@dataclass(frozen=True, eq=False)
class LinearConstraint:
    """The constraint `low <= weights @ x <= high`.

    Attributes:
        weights: One for each entry of the parameter vector.
        low: The least that the weighted sum may be.
        high: The most that it may be.
    """

    weights: ArrayLike
    low: float = -math.inf
    high: float = math.inf


@dataclass(frozen=True)
class OutputConstraint:
    """A constraint on the expected value of an output.

    Attributes:
        output: The name of a scalar output.
        low: The least that its mean may be.
        high: The most that it may be.
    """

    output: str
    low: float = -math.inf
    high: float = math.inf


Constraints = Sequence[LinearConstraint | OutputConstraint]


class Problem:
    """Minimise or maximise the expected value of one number that a model gives.

    It holds a snapshot of an `sg.Model`, which later changes do not reach. It keeps a function
    itself, and refuses to run once that is seen to have changed.

    Args:
        simulation: Any model: an `sg.Model`, an event model, a built-in one, a city, a function
            `f(x, rng)`, another `Problem`, or a `Simulation` of your own.
        minimize: The name of an output, or a function of one replication's outputs. In an
            `sg.Model`, a time series' name means its last value. The default is the model's own.
        maximize: The same, to be maximised.
        constraints: Limits on the parameters, or on the means of other outputs.
        steps: The length of a run, for a model that has one to set.
        mode: How a run takes its decisions. The default is the model's own.
        gradient: An estimator or its name. The default is the model's own, mostly "auto".
        threads: The most threads to use. The default is all cores.
        start: The first parameters of a plain function: an array, an `sg.Param`, or some by name.
    """

    _tells_of_nan = True

    def __init__(
        self,
        simulation: AnyModel,
        *,
        minimize: str | Objective | None = None,
        maximize: str | Objective | None = None,
        constraints: Constraints = (),
        steps: int | None = None,
        mode: Mode | None = None,
        gradient: Gradient | None = None,
        threads: int | None = None,
        start: Start | None = None,
    ) -> None:
        model = simulation
        if start is not None and not is_function(model):
            raise InputError("this model declares its parameters.\nLeave start out.")
        if minimize is None and maximize is None:
            minimize, maximize = _own_objective(model)
        if (minimize is None) == (maximize is None):
            if minimize is None:  # A model that is none at all should be told so first.
                as_simulation(model, steps=steps, start=start, kept=False)
            raise InputError("give the name of one output, as either minimize= or maximize=.")
        objective = maximize if minimize is None else minimize
        if not (isinstance(objective, str) or callable(objective)):
            raise InputError(f"an objective is an output's name or a function, not {objective!r}.")
        inherited: Constraints = model.constraints if isinstance(model, Problem) else ()
        self.constraints: Constraints = tuple(copy.deepcopy(list(constraints) or list(inherited)))
        options = {"steps": steps, "mode": mode, "gradient": gradient, "threads": threads}
        made = as_simulation(model, objective=objective, start=start, **options)
        self.objective: str = _output_of(objective, made)
        if isinstance(made, NoticesChanges):
            limited = (constraint.output for constraint in self.output_constraints)
            made = made.as_it_is_now({self.objective, *limited})
        self.simulation: Simulation = made
        self.sense: Literal["minimize", "maximize"] = "maximize" if minimize is None else "minimize"
        self.start = start_of(made.parameters)
        self.low = concatenated(parameter.low for parameter in made.parameters)
        self.high = concatenated(parameter.high for parameter in made.parameters)

    @classmethod
    def from_function(
        cls,
        function: Callable[[Floats, np.random.Generator], Any],
        start: ArrayLike,
        *,
        low: ArrayLike = -math.inf,
        high: ArrayLike = math.inf,
        constraints: Constraints = (),
        gradient: Gradient | None = None,
    ) -> Self:
        """Return the problem of minimising the mean of a plain function.

        Args:
            function: `function(x, rng)` is one replication.
            start: The first `x`.
            low: The lower bounds of `x`.
            high: Its upper bounds.
            constraints: Further limits on `x`.
            gradient: An estimator or its name. The default is central differences.
        """
        declared: Any = Parameter("x", start, low, high)
        return cls(function, start=declared, constraints=constraints, gradient=gradient)

    @property
    def output_constraints(self) -> list[OutputConstraint]:
        """Those of the constraints that only a run can tell."""
        return [own for own in self.constraints if isinstance(own, OutputConstraint)]

    def with_mode(self, mode: Mode) -> Self:
        """Return the same problem in another mode. A model that has no modes stays as it is.

        Args:
            mode: How a run takes its decisions.
        """
        return twin_of(self, simulation=in_mode(self.simulation, mode))

    def with_warmup(self, steps: int) -> Self:
        """Return the same problem with a warm-up.

        Args:
            steps: How many steps at the start of a run the objective ignores.
        """
        if not isinstance(self.simulation, TimedSimulation):
            raise InputError("this simulation has no length to set, so it cannot have a warm-up.")
        return twin_of(self, simulation=self.simulation.with_steps(self.simulation.steps, steps))

    def value(self, x: ArrayLike, seeds: Iterable[int]) -> Value:
        """Return the objective's mean. The first time that it is NaN, a warning names the line.

        Args:
            x: All parameters in one vector.
            seeds: One for each replication.
        """
        listed = list(seeds) if isinstance(seeds, Iterator) else seeds
        return self._mean(self.simulation.run(x, listed), x, listed)

    def _mean(self, outputs: Outputs, x: ArrayLike, seeds: Iterable[int]) -> Value:
        """NaN is no error, as a search of the user's own may take it for a failed run."""
        values = scalar_output(outputs, self.objective)
        if math.isnan(mean := float(values.mean())) and self._tells_of_nan:
            self._tells_of_nan = False  # To find the line takes a slow run.
            first = int(np.isnan(values).argmax())
            point = as_rows(x, len(self.start), len(values))[first]
            if cause := cause_of_nan(self.simulation, point, listed_seeds(seeds)[first]):
                warnings.warn(f"the objective is NaN. {cause}", stacklevel=3)
        return Value(mean, float(standard_error(values)))

    def value_and_grad(self, x: ArrayLike, seeds: Iterable[int]) -> Estimate:
        """Return the objective's mean, and its gradient.

        A gradient that must be measured also takes runs on other seeds, which these decide.

        Args:
            x: All parameters in one vector.
            seeds: One for each replication.
        """
        point, listed = np.asarray(x, float), listed_seeds(seeds)
        estimator, cotangent = estimator_of(self.simulation), {self.objective: 1.0}
        as_rows(point, len(self.start), len(listed))
        # Seeds at different points have only their own gradients.
        estimate = estimator.estimate if point.ndim == 1 else partial(Estimator.estimate, estimator)
        found = estimate(self.simulation, point, listed, cotangent)
        for warning in found.warnings:
            warnings.warn(warning, RuntimeWarning, stacklevel=2)
        mean = self._mean(found.outputs, point, listed)
        return Estimate(mean.value, mean.stderr, *found[1:4])

    def violations(self, x: ArrayLike, seeds: Iterable[int]) -> Floats:
        """Return how far a point is outside each constraint: 0 where it holds.

        Args:
            x: All parameters in one vector.
            seeds: One for each replication, over which a constrained output is averaged.
        """
        outputs = self.simulation.run(x, seeds) if self.output_constraints else {}
        levels = [
            scalar_output(outputs, c.output).mean()
            if isinstance(c, OutputConstraint)
            else np.dot(np.asarray(c.weights, float), np.asarray(x, float))
            for c in self.constraints
        ]
        pairs = zip(self.constraints, levels, strict=True)
        return np.array([max(level - c.high, c.low - level, 0.0) for c, level in pairs])


@built.register
def _(problem: Problem, options: Options) -> Simulation:
    return built(problem.simulation, options)


def as_problem(model: AnyModel, start: Start | None = None, **options: Any) -> Problem:
    """`options` are those of `Problem`. `start` counts only for a plain function."""
    if isinstance(model, Problem) and all(option is None for option in options.values()):
        return model
    return Problem(model, start=start if is_function(model) else None, **options)


def has_objective(model: AnyModel) -> bool:
    return _own_objective(model) != (None, None)


def _own_objective(model: AnyModel) -> tuple[Any, Any]:
    """Return what the model would minimise, and what it would maximise."""
    if isinstance(model, Problem):
        return (model.objective, None) if model.sense == "minimize" else (None, model.objective)
    if is_function(model):
        return "value", None
    return getattr(model, "minimize", None), getattr(model, "maximize", None)


def _output_of(objective: str | Objective, simulation: Simulation) -> str:
    if callable(objective):
        return OBJECTIVE
    shapes = simulation.output_shapes() if isinstance(simulation, HasShapes) else {}
    final = f"final_{objective}"
    return final if shapes.get(objective) and final in shapes else objective


def named_parameters(problem: Problem, x: Floats) -> dict[str, Floats]:
    return by_name(problem.simulation.parameters, x)


def as_point(problem: Problem, x: ArrayLike | Mapping[str, ArrayLike] | None) -> Floats:
    return point_of(problem.simulation.parameters, x)


def for_a_search(problem: Problem, simulation: Simulation) -> Problem:
    """Return it on that simulation. A NaN is then only a failed run, whose cause is not sought."""
    return twin_of(problem, simulation=simulation, _tells_of_nan=False)


def explain_nan(problem: Problem, x: Floats, seed: int) -> None:
    simulation = in_mode(problem.simulation, exact)
    if isinstance(simulation, ExplainsNaN):
        simulation.explain_nan(x, seed)


def stated_scales(problem: Problem) -> Floats:
    """Return each parameter's scale or the width of its bounds, and infinity if it has neither."""
    stated = concatenated(
        p.high - p.low if p.scale is None else p.scale for p in problem.simulation.parameters
    )
    return np.where(stated > 0, stated, 1.0)


def scales_at(stated: Floats, x: Floats) -> Floats:
    guessed = np.isinf(stated)
    return np.where(guessed, np.maximum(np.abs(x), 1.0), stated) if guessed.any() else stated
