"""Several scenarios that differ only in their demand, as one city."""

import operator
import os
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from pathlib import Path

from simgrad._base.errors import InputError
from simgrad.traffic._city.city import City
from simgrad.traffic._city.differences import differences
from simgrad.traffic._city.fitted_set import fitted_set
from simgrad.traffic._city.scenario import Scenario, ScenarioLike, city_of
from simgrad.traffic._city.variants import without_dropping
from simgrad.traffic._network.demand import CrossingWay, WalkFlow
from simgrad.traffic._network.roads import Network


def city_of_all(scenarios: ScenarioLike | Sequence[ScenarioLike]) -> City:
    """Return the city with the demands of all. A folder stands for the fitted set in it."""
    if isinstance(scenarios, Scenario | City | str | os.PathLike):
        scenarios = [scenarios]
    if not (given := list(scenarios)):
        raise InputError("the list of scenarios is empty.\nGive one or more.")
    first, *others = (own for scenario in given for own in _scenarios_in(scenario))
    parts = [city_of(first)]
    if not others:
        return parts[0]
    # Each is put on the first one's network at once, so that no more than two are in memory.
    for other in others:
        parts.append(_beside(parts, city_of(other)))
    return _joined([without_dropping(own) for own in parts])


def demand_names(city: City) -> list[str]:
    """Return a name for each demand: that of its file, with the folders that tell it apart."""
    names = [own.name for own in city.demands]
    if len(set(names)) == len(names):
        return names
    if any(own.is_generated and not own.source for own in city.demands):
        return [f"{name} {number}" for number, name in enumerate(names, 1)]
    paths = [os.path.normpath(own.path.absolute()) for own in city.demands]
    return [os.path.relpath(path, os.path.commonpath(paths)) for path in paths]


def _scenarios_in(scenario: ScenarioLike) -> Sequence[ScenarioLike]:
    if isinstance(scenario, str | os.PathLike) and Path(scenario).is_dir():
        return fitted_set(Path(scenario)) or [scenario]
    return [scenario]


def _beside(earlier: Sequence[City], city: City) -> City:
    first = earlier[0].contents
    if difference := next(differences(first, city.contents), None):
        raise InputError(
            f"{earlier[0].path} and {city.path} differ in {difference}.\n"
            "Scenarios that share a plan may differ only in their traffic. "
            "Make them agree, or retime each alone."
        )
    if any(own.path.resolve() == city.path.resolve() for own in earlier):
        raise InputError(f"{city.path} is given twice.\nName each demand once.")
    walkers = _walking_on(first.network, city.contents.walkers)
    return city.with_contents(
        replace(city.contents, roads=first.roads, programs=first.programs, walkers=walkers)
    )


def _walking_on(network: Network, walkers: Sequence[WalkFlow]) -> list[WalkFlow]:
    """Return the walks with this network's crossings in place of their twins."""
    crossings = {crossing.id: crossing for crossing in network.footways.crossings}

    def moved(ways: tuple[CrossingWay, ...]) -> tuple[CrossingWay, ...]:
        return tuple(tuple(k._replace(crossing=crossings[k.crossing.id]) for k in w) for w in ways)

    return [
        flow._replace(legs=tuple(leg._replace(ways=moved(leg.ways)) for leg in flow.legs))
        for flow in walkers
    ]


def _joined(parts: Sequence[City]) -> City:
    each = [own.contents for own in parts]
    contents = replace(
        each[0],
        flows=[flow for own in each for flow in own.flows],
        walkers=[flow for own in each for flow in own.walkers],
        steps=max(own.steps for own in each),
        unmodelled=reduce(operator.or_, (own.unmodelled for own in each)),
        # Two demands may have different types of one name.
        classes={f"{i} {name}": c for i, own in enumerate(each) for name, c in own.classes.items()},
        notes=tuple(dict.fromkeys(note for own in each for note in own.notes)),
    )
    return parts[0].with_contents(contents, parts)
