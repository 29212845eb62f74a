"""The options by which a command is given a model and its parameters."""

import argparse
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from simgrad._base.arrays import Floats
from simgrad._base.errors import InputError
from simgrad._base.files import as_json
from simgrad._cli import console
from simgrad._cli.catalog import Factory, model_named
from simgrad._io.settings import build, check_bounds, defaults_of, flat, plain_name, values_of
from simgrad._io.settings_file import read_settings
from simgrad._protocol.abilities import mode_of, usual_smoothing
from simgrad._protocol.adapter import as_simulation
from simgrad._protocol.estimator import Estimator
from simgrad._protocol.modes import Mode, exact, smooth, straight_through
from simgrad._protocol.parameters import by_name, point_of
from simgrad._protocol.problem import Problem, as_problem, has_objective
from simgrad._protocol.simulation import Simulation, TimedSimulation
from simgrad._workflows.solution import Solution


@dataclass(frozen=True, eq=False)
class Choice:
    """A model and its parameters. One that names no objective has no `aim`, and can only run."""

    name: str
    description: dict[str, Any]
    simulation: Simulation
    aim: Problem | None
    x: Floats

    @property
    def problem(self) -> Problem:
        if self.aim is None:
            raise InputError(
                f"{self.name} has no objective.\n"
                "Name an output with --minimize or --maximize, or set `minimize` on the model."
            )
        return self.aim


def add_settings_to(parser: argparse.ArgumentParser, other: str = "a parameter's value") -> None:
    add, text = parser.add_argument, f"a setting of the model, or {other}; may be repeated"
    console.add_repeated(add, "--set", "NAME=VALUE", text)
    add("--settings", type=Path, metavar="FILE", help="a YAML or TOML file with what --set takes")


def add_gradient_to(parser: argparse.ArgumentParser) -> None:
    text = f"{', '.join(sorted(Estimator.named))}; default: the model's own, which is usually auto"
    parser.add_argument("--gradient", type=str.lower, metavar="NAME", help=text)


def add_model_to(parser: argparse.ArgumentParser) -> None:
    parser.set_defaults(minimize=None, maximize=None, gradient=None, warmup=None)
    add = parser.add_argument
    add("model", metavar="MODEL", help="a name from `simgrad models`, file.py:Name, or a .sumocfg")
    add_settings_to(parser)
    add("--steps", type=int, metavar="N", help="the same as --set steps=N")
    add("--parameters", type=Path, metavar="PATH", help="start from a result of `optimize`")
    console.add_seed(parser)
    console.add_threads(parser)


def add_to(parser: argparse.ArgumentParser, default_mode: str) -> None:
    """Add the options for a model, its objective and its mode."""
    add_model_to(parser)
    console.add_scheduler(parser)
    add = parser.add_argument
    sense = parser.add_mutually_exclusive_group().add_argument
    sense("--minimize", metavar="OUTPUT", help="the output to make small; default: the model's")
    sense("--maximize", metavar="OUTPUT", help="the output to make large")
    add_gradient_to(parser)
    add("--warmup", type=int, metavar="STEPS", help="steps that the objective ignores")
    add(
        "--mode",
        type=lambda text: text.lower().replace("-", "_"),
        choices=("exact", "smooth", "straight_through"),
        help=f"how decisions are taken; default: {default_mode}",
    )
    text = "how steep a smoothed step is; default: the model's"
    add("--slope", type=float, metavar="K", help=text)
    add("--threshold", type=float, metavar="W", help="skip branches of less weight; default: 0")


def chosen(options: argparse.Namespace) -> Choice:
    stored = Solution.load(options.parameters) if options.parameters else None
    name, factory = model_named(options.model)
    given = _merged(
        _stored_settings(stored, name, options.parameters),
        settings_from(options, factory),
        {} if options.steps is None else {"steps": options.steps},
    )
    made, settings, rest = build(factory, given, {})
    simulation, problem = _adapted(made, options)
    if "steps" in rest and isinstance(simulation, TimedSimulation):  # It was made with a length.
        steps = rest.pop("steps")
        settings["steps"] = int(steps) if str(steps).isdecimal() else steps
        simulation, problem = _adapted(made, options, settings["steps"])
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
    return Choice(name, described(name, settings), simulation, problem, x)


def settings_from(options: argparse.Namespace, factory: Factory) -> dict[str, Any]:
    """Return the settings of --settings, overridden by those of --set."""
    stored = read_settings(options.settings) if options.settings else {}
    given = console.pairs("--set", options.set, may_repeat=True).items()
    return _merged(flat(stored, defaults_of(factory)), {k.replace("-", "_"): v for k, v in given})


def described(name: str, settings: dict[str, Any]) -> dict[str, Any]:
    """Return what a stored result says of the model that it came from."""
    return {"name": name, "settings": as_json(settings)}


def _adapted(
    made: object, options: argparse.Namespace, steps: int | None = None
) -> tuple[Simulation, Problem | None]:
    aim = {"minimize": options.minimize, "maximize": options.maximize}
    how = {"gradient": options.gradient, "threads": options.threads, "steps": steps}
    is_eager = getattr(options, "eager", False)
    if is_eager or not (any(aim.values()) or has_objective(made)):
        return as_simulation(made, kept=not is_eager, **how), None
    problem = as_problem(made, **aim, **how)
    return problem.simulation, problem


def _merged(*layers: dict[str, Any]) -> dict[str, Any]:
    """Merge settings. A later layer wins, however it spells a name."""
    found: dict[str, Any] = {}
    for layer in layers:
        spellings = set(map(plain_name, layer))
        found = {k: v for k, v in found.items() if plain_name(k) not in spellings} | layer
    return found


def chosen_mode(options: argparse.Namespace, simulation: Simulation) -> Mode | None:
    """Return the mode that the options ask for, or None if they do not mention it."""
    if (options.mode, options.slope, options.threshold) == (None, None, None):
        return None
    own = usual_smoothing(simulation) if mode_of(simulation) == exact else mode_of(simulation)
    name = options.mode or ("smooth" if options.threshold else own.name)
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
