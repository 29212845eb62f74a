"""`simgrad structure`."""

import argparse
from dataclasses import replace
from pathlib import Path

from simgrad._base.errors import InputError
from simgrad._cli import console, model_choice
from simgrad._cli.catalog import HYBRID_PROBLEMS, model_named
from simgrad._io.settings import build, values_of
from simgrad._workflows.structure.metamodel import Metamodel
from simgrad._workflows.structure.problem import HybridProblem
from simgrad._workflows.structure.search import search_structure


def add_to(commands: "console.Commands") -> None:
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
    budget("--seconds", type=float, metavar="N", help="search time; default: 10, or 60 to train")
    budget("--designs", type=int, metavar="N", help="designs to try, for a repeatable result")
    metamodel = parser.add_mutually_exclusive_group().add_argument
    metamodel("--metamodel", action="store_true", help="train a metamodel, and search on it")
    metamodel("--load-metamodel", type=Path, metavar="PATH", help="search on a stored metamodel")
    add("--best", type=int, metavar="N", help="how many designs to report; default: 3")
    add("--replications", type=int, metavar="N", help="runs per design; default: the problem's")
    add("--no-polish", dest="polish", action="store_false", help="use the tree search alone")
    console.add_out(parser, "MODEL-structure")
    console.add_seed(parser)
    console.add_threads(parser)


def _is_hybrid(thing: object) -> bool:
    return isinstance(thing, HybridProblem)


def _structure(options: argparse.Namespace) -> int:
    name, factory = model_named(options.model, HYBRID_PROBLEMS, _is_hybrid)
    threads = {"threads": options.threads} if factory in HYBRID_PROBLEMS.values() else {}
    problem, settings, rest = build(factory, model_choice.settings_from(options, factory), threads)
    values_of((), rest, settings)
    if not _is_hybrid(problem):
        raise InputError(f"{name} has no structure to search.\nGive an sg.HybridProblem.")
    stored = options.load_metamodel
    metamodel = Metamodel.load(stored) if stored else options.metamodel
    files = ["result.json", "design.svg", *["metamodel.npz"] * bool(metamodel)]
    folder = console.output_folder(options, f"{name}-structure", "structures", files)
    found = console.call(search_structure, options, problem, metamodel=metamodel)
    found = replace(found, model=model_choice.described(name, settings))
    return console.finish(options, found, folder, files)
