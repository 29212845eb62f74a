"""The table of methods, and the one that alternates two of them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from simgrad._base.errors import InputError
from simgrad._optim import descent, evolution, solvers
from simgrad._optim.annealing import annealing
from simgrad._optim.automatic import automatic
from simgrad._optim.search import Search
from simgrad._optim.spsa import spsa

# The share of the budget without a new best point, after which the other method takes over.
_PATIENCE = 0.05


@dataclass(frozen=True)
class Method:
    step: Callable[[Search], None]
    step_size: float
    uses_gradients: bool = False
    fixes_seeds: bool = False
    library: str | None = None
    """A module to import before the clock starts."""


def _alternate(search: Search) -> None:
    """Take turns as in Andelfinger's section 5.4. Each starts from the incumbent."""
    memory = search.memory
    turn, since = memory.get("turn", np.zeros(2))
    if search.budget.used - max(since, search.state.incumbent.improved_at) > _PATIENCE:
        turn += 1
        notes = memory.get("notes", np.empty(0))
        memory.clear()
        memory.update(turn=np.array([turn, search.budget.used]), notes=notes)
    if turn % 2 == 0:
        descent.descend(search, "adam")
    else:
        evolution.neural_evolution(search, METHODS["cne"].step_size)


METHODS = {
    "adam": Method(partial(descent.descend, update="adam"), 0.05, uses_gradients=True),
    "nadam": Method(partial(descent.descend, update="nadam"), 0.05, uses_gradients=True),
    "sgd": Method(partial(descent.descend, update="sgd"), 0.1, uses_gradients=True),
    "lbfgs": Method(partial(solvers.solve, solver="lbfgs"), 0.1, True, True, "scipy.optimize"),
    "mma": Method(partial(solvers.solve, solver="mma"), 0.1, True, True, "nlopt"),
    "slsqp": Method(partial(solvers.solve, solver="slsqp"), 0.1, True, True, "scipy.optimize"),
    "de": Method(evolution.differential_evolution, 0.3),
    "cne": Method(evolution.neural_evolution, 0.1),
    "sa": Method(annealing, 0.3),
    "spsa": Method(spsa, 0.1),
    "cma": Method(evolution.cma_es, 0.2, library="cma"),
    "adam+cne": Method(_alternate, 0.05, uses_gradients=True),
    "auto": Method(automatic, 0.05, uses_gradients=True),
}
_OTHER_SPELLINGS = {"cmaes": "cma", "lbfgsb": "lbfgs", "adamcne": "adam+cne"}


def method_named(name: str) -> str:
    plain = "".join(letter for letter in str(name).lower() if letter not in "-_ ")
    plain = _OTHER_SPELLINGS.get(plain, plain)
    if plain not in METHODS:
        raise InputError(f'there is no method "{name}", only {", ".join(METHODS)}.')
    return plain
