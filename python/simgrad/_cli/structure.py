"""`simgrad structure`."""

import argparse
import contextlib
import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from simgrad._base.errors import InputError
from simgrad._base.files import check_outputs, interrupts_held
from simgrad._cli import console, model_choice
from simgrad._io.settings import build, values_of
from simgrad._workflows.structure.job import search_structure
from simgrad._workflows.structure.metamodel import Metamodel
from simgrad._workflows.structure.problem import HybridProblem
from simgrad.models._catalog import HYBRID_PROBLEMS, model_named

if TYPE_CHECKING:
    from simgrad._cli.console import Commands

_PASSED_ON = ("seconds", "designs", "best", "replications", "polish", "seed")


def add_to(commands: "Commands") -> None:
    parser = console.add_command(
        commands,
        "structure",
        _structure,
        "Search a system's structure and its rates together.",
        "simgrad structure activities --set schedule=tasks.csv --set edge_cost=2",
    )
    add = parser.add_argument
    add("model", metavar="MODEL", help=f"{', '.join(HYBRID_PROBLEMS)}, or file.py:name")
    model_choice.add_settings_to(parser)
    budget = parser.add_mutually_exclusive_group().add_argument
    budget("--seconds", type=float, metavar="N", help="default: 10, or 60 to train a metamodel too")
    budget("--designs", type=int, metavar="N", help="to try, for a result that repeats exactly")
    metamodel = parser.add_mutually_exclusive_group().add_argument
    metamodel("--metamodel", action="store_true", help="train one, and search on it")
    metamodel("--load-metamodel", type=Path, metavar="PATH", help="search on one that was stored")
    add("--best", type=int, default=3, metavar="N", help="designs to give; default: 3")
    add("--replications", type=int, metavar="N", help="for each design; default: the problem's")
    add("--no-polish", dest="polish", action="store_false", help="use the tree search alone")
    add("--out", type=Path, metavar="DIR", help="default: results/MODEL-structure")
    console.add_seed(parser)
    console.add_threads(parser)


def _structure(options: argparse.Namespace) -> int:
    with contextlib.redirect_stdout(sys.stderr):  # A model's own prints must not spoil the JSON.
        name, factory = model_named(options.model, HYBRID_PROBLEMS)
        threads = {"threads": options.threads} if factory in HYBRID_PROBLEMS.values() else {}
        problem, settings, rest = build(
            factory, model_choice.settings_from(options, factory), threads
        )
        values_of((), rest, settings)
        if not isinstance(problem, HybridProblem):
            raise InputError(f"{name} has no structure to search.\nGive an sg.HybridProblem.")
        folder = options.out or Path("results", f"{name}-structure")
        metamodel = (
            Metamodel.load(options.load_metamodel) if options.load_metamodel else options.metamodel
        )
        names = ["result.json", "design.svg", *["metamodel.npz"] * bool(metamodel)]
        check_outputs(folder, names, kind="structures", inputs=options.files_read)
        found = search_structure(
            problem, metamodel=metamodel, **{key: getattr(options, key) for key in _PASSED_ON}
        )
    found = replace(found, model={"name": name, "settings": model_choice.for_json(settings)})
    with interrupts_held():
        found.save(folder)
    files = f"{', '.join(names[:-1])} and {names[-1]}"
    console.show(options, found.to_dict(), f"{found}\nWrote {files} in {folder}.")
    return console.INTERRUPTED if found.interrupted else 0
