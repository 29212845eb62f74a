"""The options by which a command is given a model and its parameters."""

import argparse
import contextlib
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from simgrad._base.arrays import Floats
from simgrad._base.errors import InputError
from simgrad._base.files import as_json
from simgrad._cli import console
from simgrad._io.settings import build, check_bounds, defaults_of, flat, plain_name, values_of
from simgrad._io.settings_file import read_settings
from simgrad._protocol.adapter import as_simulation
from simgrad._protocol.estimator import Estimator
from simgrad._protocol.modes import Mode, exact, smooth, straight_through
from simgrad._protocol.parameters import by_name, point_of
from simgrad._protocol.problem import Problem, as_problem, has_objective
from simgrad._protocol.simulation import ModalSimulation, Simulation
from simgrad._workflows.solution import Solution
from simgrad.models._catalog import MODELS, Factory, model_named


@dataclass(frozen=True, eq=False)
class Choice:
    """A model that names no objective can only be run, and has no `aim`."""

    name: str
    settings: dict[str, Any]
    simulation: Simulation
    aim: Problem | None
    x: Floats

    @property
    def problem(self) -> Problem:
        if self.aim is None:
            raise InputError(
                f"{self.name} has no objective.\n"
                "Name an output with --minimize or --maximize, or set `minimize` on the class."
            )
        return self.aim

    def describe(self) -> dict[str, Any]:
        return {"name": self.name, "settings": self.settings}


def add_settings_to(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--settings", type=Path, metavar="FILE", help="YAML or TOML, with what --set takes")
    add(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="a setting of the model, or the value of a parameter; may be repeated",
    )


def add_model_to(parser: argparse.ArgumentParser) -> None:
    parser.set_defaults(minimize=None, maximize=None, gradient=None, warmup=None)
    add = parser.add_argument
    add("model", metavar="MODEL", help="one that `simgrad models` lists, or file.py:Class")
    add_settings_to(parser)
    add("--steps", type=int, metavar="N", help="the same as --set steps=N")
    add(
        "--parameters",
        type=Path,
        metavar="PATH",
        help="take parameters and settings from what `optimize` wrote",
    )
    console.add_seed(parser)
    console.add_threads(parser)


def add_to(parser: argparse.ArgumentParser, default_mode: str) -> None:
    """Also its objective and its mode."""
    add_model_to(parser)
    console.add_scheduler(parser)
    add = parser.add_argument
    sense = parser.add_mutually_exclusive_group().add_argument
    sense("--minimize", metavar="OUTPUT", help="default: the model's own objective")
    sense("--maximize", metavar="OUTPUT")
    add(
        "--gradient",
        type=str.lower,
        choices=sorted(Estimator.named),
        help="default: the model's own, which is usually auto",
    )
    add("--warmup", type=int, metavar="STEPS", help="steps that the objective ignores")
    add(
        "--mode",
        type=lambda text: text.lower().replace("-", "_"),
        choices=("exact", "smooth", "straight_through"),
        help=f"default: {default_mode}",
    )
    add("--slope", type=float, metavar="K", help="default: the model's own")
    add("--threshold", type=float, metavar="W", help="of a smooth run; default: 0")


def chosen(options: argparse.Namespace) -> Choice:
    stored = Solution.load(options.parameters) if options.parameters else None
    with contextlib.redirect_stdout(sys.stderr):  # A model's own prints must not spoil the JSON.
        name, factory = model_named(options.model)
        given = _merged(
            _stored_settings(stored, name, options.parameters),
            settings_from(options, factory),
            {} if options.steps is None else {"steps": options.steps},
        )
        is_native = factory in MODELS.values() and not isinstance(factory, type)
        made, settings, rest = build(
            factory, given, {"threads": options.threads} if is_native else {}
        )
        simulation, problem = _aimed(made, options)
    if options.warmup:
        if problem is None:
            raise InputError("--warmup needs an objective.\nGive --minimize or --maximize.")
        problem = problem.with_warmup(options.warmup)
        simulation = problem.simulation
    parameters = simulation.parameters
    try:
        values = by_name(parameters, point_of(parameters, stored.parameters if stored else None))
        for parameter in parameters:
            check_bounds(parameter, values[parameter.name])
    except InputError as error:
        raise InputError(
            f"{options.parameters}: {error}\nKeep the settings that it was made with."
        ) from None
    x = point_of(parameters, values | values_of(parameters, rest, settings))
    return Choice(name, for_json(settings), simulation, problem, x)


def settings_from(options: argparse.Namespace, factory: Factory) -> dict[str, Any]:
    """Those of --settings and of --set."""
    stored = read_settings(options.settings) if options.settings else {}
    return _merged(flat(stored, defaults_of(factory)), _pairs(options.set))


def for_json(settings: dict[str, Any]) -> dict[str, Any]:
    return dict(as_json(settings))


def _aimed(made: object, options: argparse.Namespace) -> tuple[Simulation, Problem | None]:
    aim = {"minimize": options.minimize, "maximize": options.maximize}
    how = {"gradient": options.gradient, "threads": options.threads}
    is_eager = getattr(options, "eager", False)
    if is_eager or not (any(aim.values()) or has_objective(made)):
        return as_simulation(made, kept=not is_eager, **how), None
    problem = as_problem(made, **aim, **how)
    return problem.simulation, problem


def _merged(*layers: dict[str, Any]) -> dict[str, Any]:
    """Later ones win, however they spell a name."""
    found: dict[str, Any] = {}
    for layer in layers:
        spellings = set(map(plain_name, layer))
        found = {k: v for k, v in found.items() if plain_name(k) not in spellings} | layer
    return found


def chosen_mode(options: argparse.Namespace, simulation: Simulation) -> Mode | None:
    """None if no option speaks of the mode."""
    if (options.mode, options.slope, options.threshold) == (None, None, None):
        return None
    own = simulation.mode if isinstance(simulation, ModalSimulation) else exact
    name = options.mode or ("smooth" if options.threshold or own == exact else own.name)
    if options.threshold and name != "smooth":
        raise InputError("--threshold is for --mode smooth.")
    if name == "exact":
        if options.slope is not None:
            raise InputError("an exact run has no --slope.")
        return exact
    usual = own.slope if own.name == name else smooth().slope
    slope = usual if options.slope is None else options.slope
    return smooth(slope, options.threshold or 0.0) if name == "smooth" else straight_through(slope)


def _stored_settings(stored: Solution | None, name: str, path: Path | None) -> dict[str, Any]:
    if stored is None or not stored.model:
        return {}
    settings = stored.model.get("settings")
    if stored.model.get("name") != name or not isinstance(settings, dict):
        raise InputError(
            f'{path}: these are the parameters of "{stored.model.get("name")}", not {name}.'
        )
    return {key: value for key, value in settings.items() if value is not None}


def _pairs(texts: list[str]) -> dict[str, str]:
    pairs = {}
    for text in texts:
        key, equals, value = text.partition("=")
        if not equals:
            raise InputError(f'--set takes KEY=VALUE, as in steps=100, not "{text}".')
        pairs[key.strip().replace("-", "_")] = value.strip()
    return pairs
