"""`simgrad explore`."""

import argparse
import contextlib
import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from simgrad._base.errors import InputError
from simgrad._base.files import check_outputs, csv_text, interrupts_held, write_files
from simgrad._cli import console, model_choice
from simgrad._protocol.simulation import Simulation
from simgrad._workflows.explore.features import REDUCTIONS, labels_of_features
from simgrad._workflows.explore.partitions import PARTITIONS
from simgrad._workflows.explore.result import Exploration
from simgrad._workflows.explore.workflow import explore

if TYPE_CHECKING:
    from simgrad._cli.console import Commands

_PASSED_ON = (
    "replications", "stages", "clusters", "repeats", "score", "ended", "partition", "observables",
    "reduce", "dimensions", "selection", "method", "precision", "seed", "threads",
)  # fmt: skip
_MAX_COLUMNS = 200


def add_to(commands: "Commands") -> None:
    parser = console.add_command(
        commands,
        "explore",
        _explore,
        "Find a model's outcomes and their chances, rare ones too.",
        'simgrad explore virus --outcome "gone: infected == 0" --score="-infected"',
    )
    model_choice.add_model_to(parser)
    add = parser.add_argument
    either = parser.add_mutually_exclusive_group().add_argument
    either("--outcome", action="append", metavar="[NAME:]TEST", help='as in "max(ill) > 100"')
    either("--discover", type=int, metavar="N", help="so many outcomes; default: the model's, or 5")
    add("--score", metavar="FORMULA", help="grows as a run nears the outcome")
    add("--ended", metavar="TEST", help="true of a run whose outcome is settled")
    add("--replications", type=int, metavar="N", help="default: 200, or by --precision")
    add("--stages", type=int, metavar="N", help="default: 25")
    add("--clusters", type=int, default=15, metavar="N", help="default: 15")
    add("--repeats", type=int, default=20, metavar="N", help="for the intervals; default: 20")
    add("--partition", metavar="NAME", help=f"{', '.join(PARTITIONS)}; default: by nearness")
    add("--observable", action="append", dest="observables", metavar="OUTPUT", help="default: all")
    add("--reduce", type=str.lower, choices=REDUCTIONS, help="for long observables")
    add("--dimensions", type=int, default=3, metavar="N", help="to reduce to; default: 3")
    add("--selection", type=str.lower, choices=("random", "nearest"), default="random")
    add("--method", type=str.lower, choices=("spsc", "monte-carlo"), default="spsc")
    add(
        "--precision",
        type=float,
        default=0.05,
        metavar="SHARE",
        help="monte-carlo's; default: 0.05",
    )
    add("--out", type=Path, metavar="DIR", help="default: results/MODEL-outcomes")


def _explore(options: argparse.Namespace) -> int:
    choice = model_choice.chosen(options)
    folder = options.out or Path("results", f"{choice.name}-outcomes")
    names = ("result.json", "tree.svg", "examples.csv")
    check_outputs(folder, names, kind="exploration", inputs=options.files_read)
    outcomes = _named(options.outcome) if options.outcome else options.discover
    with contextlib.redirect_stdout(sys.stderr):  # A model's own prints must not spoil the JSON.
        how = {key: getattr(options, key) for key in _PASSED_ON}
        found = explore(choice.simulation, outcomes, parameters=choice.x, **how)
        found = replace(found, model=choice.describe())
        with interrupts_held():
            found.save(folder)
        write_files(folder, {"examples.csv": _examples(found, choice.simulation)})
    text = f"{found}\nWrote result.json, tree.svg and examples.csv in {folder}."
    console.show(options, found.to_dict(), text)
    return console.INTERRUPTED if found.interrupted else 0


def _named(texts: list[str]) -> dict[str, str]:
    parts = [text.rpartition(":") for text in texts]
    found = {name.strip() or test.strip(): test for name, _, test in parts}
    if len(found) < len(texts):
        raise InputError("each --outcome needs a name of its own.")
    return found


def _examples(found: Exploration, simulation: Simulation) -> str:
    rows: list[list[str | float]] = []
    header: list[str | float] = ["outcome", "step"]
    for name in (name for name, own in found.outcomes.items() if own.seen):
        replayed = found.replay(name, simulation)
        series = {
            k: v[0] for k, v in replayed.items() if v.ndim > 1 and v[0, 0].size <= _MAX_COLUMNS
        }
        header[2:] = labels_of_features(None, series, 0)
        for step in range(len(replayed.times)):
            rows.append([name, step, *(v for own in series.values() for v in own[step].flat)])
    return csv_text([header, *rows])
