"""`simgrad models`, `run`, `optimize` and `check`."""

import argparse
import contextlib
import math
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, ParamSpec, TypeVar

from simgrad._base.errors import check_whole
from simgrad._base.files import as_json, check_outputs, interrupts_held
from simgrad._base.seeds import Purpose, seeds_for
from simgrad._base.statistics import standard_error
from simgrad._cli import console, model_choice
from simgrad._io.settings import defaults_of
from simgrad._optim.cluster import distribute
from simgrad._optim.methods import METHODS
from simgrad._protocol.abilities import checked_run
from simgrad._protocol.adapter import as_simulation
from simgrad._protocol.modes import Mode, exact
from simgrad._protocol.simulation import MAX_REPLICATIONS, Outputs
from simgrad._report.text import cell, table
from simgrad._workflows.check.workflow import check
from simgrad._workflows.optimize import optimize
from simgrad.models._catalog import MODELS, summary_of

if TYPE_CHECKING:
    from simgrad._cli.console import Commands

P = ParamSpec("P")
Result = TypeVar("Result")

_MAX_VALUES_SHOWN = 12


def add_to(commands: "Commands") -> None:
    console.add_command(commands, "models", _list, "List the built-in models.", "simgrad models")
    parser = console.add_command(
        commands,
        "run",
        _run,
        "Run a model, and print its mean outputs.",
        "simgrad run grid --set size=10",
    )
    model_choice.add_to(parser, "exact")
    parser.add_argument("--replications", type=int, default=10, metavar="N", help="default: 10")
    parser.add_argument("--eager", action="store_true", help="run a model's Python at each step")
    _add_optimize(commands)
    parser = console.add_command(
        commands,
        "check",
        _check,
        "Say whether a model's gradient can be trusted.",
        "simgrad check grid --set size=10",
    )
    model_choice.add_to(parser, "the model's own")
    parser.add_argument("--replications", type=int, default=64, metavar="N", help="default: 64")


def _add_optimize(commands: "Commands") -> None:
    parser = console.add_command(
        commands,
        "optimize",
        _optimize,
        "Search a model's parameters, and score them on the exact model.",
        "simgrad optimize grid --set size=10 --method adam --seconds 5 --out timed",
    )
    model_choice.add_to(
        parser, "the model's own; the slope grows eightfold unless --slope fixes it"
    )
    add = parser.add_argument
    add(
        "--method",
        type=str.lower,
        default="adam",
        metavar="NAME",
        help=f"{', '.join(METHODS)}; default: adam",
    )
    budget = parser.add_mutually_exclusive_group().add_argument
    budget("--seconds", type=float, metavar="N", help="search time; default: 10")
    budget(
        "--runs", type=int, metavar="N", help="runs of the model, for a result that repeats exactly"
    )
    add(
        "--replications",
        type=int,
        metavar="N",
        help="runs at each point; default: 10, or 50 on fixed seeds",
    )
    add("--step-size", type=float, metavar="SHARE", help="of each parameter's scale")
    add("--population", type=int, metavar="N", help="of de, cne and cma")
    add(
        "--out",
        type=Path,
        metavar="DIR",
        help="default: results/MODEL; a search that was stopped there is resumed",
    )


def _list(options: argparse.Namespace) -> None:
    listed = [
        {"name": name, "summary": summary_of(name), "settings": defaults_of(MODELS[name])}
        for name in MODELS
    ]
    lines = [
        f"{name}\n  {summary_of(name)}\n  settings: "
        + " ".join(
            f"{key}={'auto' if v is None else v}" for key, v in defaults_of(MODELS[name]).items()
        )
        for name in MODELS
    ]
    console.show(options, {"models": listed}, "\n".join(lines))


def _run(options: argparse.Namespace) -> None:
    check_whole("replications", options.replications, 1, MAX_REPLICATIONS)
    choice = model_choice.chosen(options)
    mode = model_choice.chosen_mode(options, choice.simulation) or exact
    seeds = seeds_for(Purpose.RUN, options.seed, options.replications)
    started = time.perf_counter()
    outputs = _outputs(choice, mode, seeds, options.eager)
    seconds = time.perf_counter() - started
    means = {name: (rows.mean(axis=0), standard_error(rows)) for name, rows in outputs.items()}
    objective = choice.aim.objective if choice.aim else None
    value, stderr = means[objective] if objective else (math.nan, math.nan)
    result = {
        "model": choice.describe(),
        "mode": str(mode),
        "replications": len(seeds),
        "seconds": seconds,
        "objective": objective,
        "value": float(value),
        "stderr": float(stderr),
        "outputs": {k: {"mean": m.tolist(), "stderr": e.tolist()} for k, (m, e) in means.items()},
    }
    rows = [("output", "mean", "standard error")]
    for name, (mean, error) in means.items():
        if mean.size > _MAX_VALUES_SHOWN:
            last = f", the last {cell(mean[-1])}" if mean.ndim == 1 else ""
            rows.append((name, f"{mean.size:,} values, which --json prints{last}", ""))
        else:
            rows.append(
                (name, " ".join(map(cell, mean.flat)), "" if mean.ndim else cell(float(error)))
            )
    note = f"{len(seeds)} replications in mode {mode} took {seconds:.3g} s."
    console.show(options, as_json(result), f"{table(rows)}\n{note}")


def _outputs(choice: model_choice.Choice, mode: Mode, seeds: range, eager: bool) -> Outputs:
    simulation = as_simulation(choice.simulation, mode=mode, eager=eager)
    return _quietly(
        checked_run, simulation if eager else distribute.over(simulation), choice.x, seeds
    )


def _quietly(job: Callable[P, Result], *arguments: P.args, **named: P.kwargs) -> Result:
    """A model's own prints must not spoil the JSON."""
    with contextlib.redirect_stdout(sys.stderr):
        return job(*arguments, **named)


def _optimize(options: argparse.Namespace) -> int:
    choice = model_choice.chosen(options)
    folder = options.out or Path("results", choice.name)
    names = ("result.json", "history.svg")
    check_outputs(folder, names, kind="solution", inputs=options.files_read)
    checkpoint = folder / "checkpoint.npz"
    if checkpoint.exists():
        console.say(f"Resuming from {checkpoint}.")
    mode = model_choice.chosen_mode(options, choice.simulation)
    fixes_slope = options.slope is not None or mode == exact
    solution = _quietly(
        optimize,
        choice.problem.with_mode(mode) if mode else choice.problem,
        options.method,
        seconds=options.seconds,
        runs=options.runs,
        start=choice.x,
        seed=options.seed,
        replications=options.replications,
        step_size=options.step_size,
        population=options.population,
        mode=mode if fixes_slope else None,
        checkpoint=checkpoint,
    )
    if solution.interrupted and not solution.iterations and (folder / "result.json").exists():
        console.say(f"Interrupted before the first iteration. The result in {folder} is kept.")
        return console.INTERRUPTED
    solution = replace(solution, model=choice.describe())
    with interrupts_held():
        solution.save(folder)
        if not solution.interrupted:
            checkpoint.unlink(missing_ok=True)
    resume = " The same command resumes the search." if solution.interrupted else ""
    text = f"{solution}\nWrote result.json and history.svg in {folder}.{resume}"
    console.show(options, solution.to_dict(), text)
    return console.INTERRUPTED if solution.interrupted else 0


def _check(options: argparse.Namespace) -> None:
    choice = model_choice.chosen(options)
    mode = model_choice.chosen_mode(options, choice.simulation)
    problem = choice.problem.with_mode(mode) if mode else choice.problem
    result = _quietly(
        check, problem, choice.x, replications=options.replications, seed=options.seed
    )
    console.show(options, {"model": choice.describe(), **result.to_dict()}, str(result))
