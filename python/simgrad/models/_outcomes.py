"""The studies of Huang, Morvan, Pichon and Mercier, "SPSC: an efficient, general-purpose execution
policy for stochastic simulations". Their defaults are our own, and make an outcome rare."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

from simgrad import _core
from simgrad._backends.native.simulation import NativeTimedSimulation, WithoutAdjoint
from simgrad._base.errors import check_whole
from simgrad._protocol.parameters import Parameter


class OutcomeStudy(WithoutAdjoint, NativeTimedSimulation):
    """A C++ model that names the outcomes which `explore` looks for unless it is given others."""

    def __init__(
        self,
        build: Callable[[int], _core.SteppedSimulation],
        parameters: Sequence[Parameter],
        outcomes: Mapping[str, str],
        steps: int,
        threads: int | None,
        score: str | None = None,
    ) -> None:
        super().__init__(lambda length, _: build(length), parameters, steps=steps, threads=threads)
        self.default_outcomes, self.default_score = outcomes, score


def prey_predator(
    *,
    size: int = 14,
    prey: int = 80,
    predators: int = 20,
    steps: int = 100,
    threads: int | None = None,
) -> OutcomeStudy:
    """Sheep eat grass, and wolves eat sheep. Does a species die out?

    Args:
        size: The number of patches along a side.
        prey: The number of sheep at the start.
        predators: The number of wolves at the start.
        steps: The length of a run.
        threads: The number of threads. By default all cores are used.
    """
    check_whole("size", size, 2, 1000)
    check_whole("prey", prey, 0, 10 * size**2)
    check_whole("predators", predators, 0, 10 * size**2)
    parameters = [
        Parameter("prey_gain", 5.0, 0.0, 1000.0, scale=5.0),
        Parameter("predator_gain", 3.35, 0.0, 1000.0, scale=3.35),
        Parameter("prey_births", 0.2, 0.0, 1.0),
        Parameter("predator_births", 0.05, 0.0, 1.0),
        Parameter("regrowth", 7.0, 0.0, 10_000.0, scale=7.0),
    ]
    outcomes = {
        "a species dies out": "prey == 0 or predators == 0",
        "both live": "prey > 0 and predators > 0",
    }
    build = partial(_core.prey_predator, size, prey, predators)
    # Predators starve some steps after their energy runs low, so their number warns too late.
    return OutcomeStudy(build, parameters, outcomes, steps, threads, "-predator_energy")


def virus(
    *,
    size: int = 20,
    people: int = 150,
    infected: int = 10,
    steps: int = 120,
    threads: int | None = None,
) -> OutcomeStudy:
    """People walk about, fall ill, and are immune for a while. Does the virus die out?

    Args:
        size: The number of patches along a side.
        people: The number of people.
        infected: The number of them who are ill at the start.
        steps: The length of a run.
        threads: The number of threads. By default all cores are used.
    """
    check_whole("size", size, 2, 10_000)
    check_whole("people", people, 1, 10_000_000)
    check_whole("infected", infected, 0, people)
    parameters = [
        Parameter("infection", 0.65, 0.0, 1.0),
        Parameter("survival", 0.75, 0.0, 1.0),
        Parameter("duration", 20.0, 1.0, 10_000.0, scale=20.0),
        Parameter("immunity", 100.0, 1.0, 10_000.0, scale=100.0),
        Parameter("births", 0.01, 0.0, 1.0),
    ]
    outcomes = {"the virus dies out": "infected == 0", "the virus stays": "infected > 0"}
    build = partial(_core.virus, size, people, infected)
    return OutcomeStudy(build, parameters, outcomes, steps, threads)


def motorway(*, steps: int = 400, jam: int = 60, threads: int | None = None) -> OutcomeStudy:
    """IDM drivers merge and pass road works. Is there a jam at the end?

    Args:
        steps: The length of a run, in seconds.
        jam: The number of vehicles on their way that counts as a jam.
        threads: The number of threads. By default all cores are used.
    """
    check_whole("jam", jam, 1)
    parameters = [Parameter("demand", 0.3, 0.0, 1.0), Parameter("works_speed", 5.0, 1.0, 13.0)]
    outcomes = {"jam": f"vehicles >= {jam}", "fluid": f"vehicles < {jam}"}
    return OutcomeStudy(_core.motorway, parameters, outcomes, steps, threads)
