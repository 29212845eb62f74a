"""`simgrad models`, `run`, `gradient`, `optimize` and `check`."""

import argparse
import inspect
import math
import time
from dataclasses import replace
from functools import partial

from simgrad._base.files import as_json
from simgrad._base.statistics import standard_error
from simgrad._cli import console, model_choice
from simgrad._cli.catalog import MODELS
from simgrad._io.settings import defaults_of
from simgrad._optim.methods import METHODS
from simgrad._protocol.modes import exact
from simgrad._report.text import cell, table
from simgrad._workflows.check.workflow import check
from simgrad._workflows.gradient import gradient
from simgrad._workflows.optimize import optimize
from simgrad._workflows.run import run

_MAX_VALUES_SHOWN = 12


def add_to(commands: "console.Commands") -> None:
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
    _add_gradient(commands)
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


def _add_gradient(commands: "console.Commands") -> None:
    parser = console.add_command(
        commands,
        "gradient",
        _gradient,
        "Estimate a model's gradient, with an error bar for bias and noise.",
        "simgrad gradient single-road --tolerance 0.05",
    )
    model_choice.add_to(parser, "the model's own")
    add = parser.add_argument
    add(
        "--runs",
        type=int,
        metavar="N",
        help="the most to take; default: 1000, or 100000 with a tolerance",
    )
    add("--tolerance", type=float, metavar="SHARE", help="stop at this relative error, as in 0.05")
    console.add_out(parser, "MODEL-gradient")


def _add_optimize(commands: "console.Commands") -> None:
    parser = console.add_command(
        commands,
        "optimize",
        _optimize,
        "Search a model's parameters, and score them on the exact model.",
        "simgrad optimize grid --set size=10 --method adam --seconds 5 --out timed",
    )
    model_choice.add_to(parser, "the model's own; the slope grows eightfold unless it is given")
    add = parser.add_argument
    methods = f"{', '.join(METHODS)}; default: auto"
    add("--method", type=str.lower, default="auto", metavar="NAME", help=methods)
    budget = parser.add_mutually_exclusive_group().add_argument
    budget("--seconds", type=float, metavar="N", help="search time; default: 10")
    budget("--runs", type=int, metavar="N", help="runs of the model, for a repeatable result")
    add("--replications", type=int, metavar="N", help="per step; default: what the method needs")
    add("--step-size", type=float, metavar="SHARE", help="as a share of each parameter's scale")
    add("--population", type=int, metavar="N", help="the population size of de, cne and cma")
    console.add_out(parser, "MODEL; a search that was stopped there is resumed")


def _list(options: argparse.Namespace) -> None:
    listed, lines = [], []
    for name, factory in MODELS.items():
        summary, settings = (inspect.getdoc(factory) or "").partition("\n")[0], defaults_of(factory)
        listed.append({"name": name, "summary": summary, "settings": settings})
        shown = " ".join(f"{key}={'auto' if v is None else v}" for key, v in settings.items())
        lines.append(f"{name}\n  {summary}\n  settings: {shown}")
    console.show(options, {"models": listed}, "\n".join(lines))


def _run(options: argparse.Namespace) -> None:
    choice = model_choice.chosen(options)
    mode = model_choice.chosen_mode(options, choice.simulation) or exact
    started = time.perf_counter()
    outputs = console.call(run, options, choice.simulation, parameters=choice.x, mode=mode)
    seconds = time.perf_counter() - started
    means = {name: (rows.mean(axis=0), standard_error(rows)) for name, rows in outputs.items()}
    objective = choice.aim.objective if choice.aim else None
    value, stderr = means[objective] if objective else (math.nan, math.nan)
    result = {
        "model": choice.description,
        "mode": str(mode),
        "replications": options.replications,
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
            values = " ".join(map(cell, mean.flat))
            rows.append((name, values, "" if mean.ndim else cell(float(error))))
    note = f"{options.replications} replications in mode {mode} took {seconds:.3g} s."
    console.show(options, as_json(result), f"{table(rows)}\n{note}")


def _gradient(options: argparse.Namespace) -> int:
    choice, files = model_choice.chosen(options), ("result.json", "gradient.svg")
    folder = console.output_folder(options, f"{choice.name}-gradient", "gradient", files)
    mode = model_choice.chosen_mode(options, choice.simulation)
    found = gradient(
        choice.problem.with_mode(mode) if mode else choice.problem,
        choice.x,
        runs=options.runs,
        tolerance=options.tolerance,
        seed=options.seed,
    )
    if found.interrupted and not math.isfinite(found.error) and (folder / "result.json").exists():
        console.say(f"Interrupted before it had an estimate. The result in {folder} is kept.")
        return console.INTERRUPTED
    return console.finish(options, replace(found, model=choice.description), folder, files)


def _optimize(options: argparse.Namespace) -> int:
    choice = model_choice.chosen(options)
    files = ("result.json", "history.svg")
    folder = console.output_folder(options, choice.name, "solution", files)
    checkpoint = console.checkpoint_in(folder)
    mode = model_choice.chosen_mode(options, choice.simulation)
    fixes_slope = options.slope is not None or mode == exact
    solution = optimize(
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
    solution = replace(solution, model=choice.description)
    if not solution.interrupted:
        clean_up = partial(checkpoint.unlink, missing_ok=True)
        return console.finish(options, solution, folder, files, clean_up)
    console.say("The same command resumes the search.")
    return console.finish(options, solution, folder, files)


def _check(options: argparse.Namespace) -> None:
    choice = model_choice.chosen(options)
    mode = model_choice.chosen_mode(options, choice.simulation)
    problem = choice.problem.with_mode(mode) if mode else choice.problem
    result = check(problem, choice.x, replications=options.replications, seed=options.seed)
    console.show(options, {"model": choice.description, **result.to_dict()}, str(result))
