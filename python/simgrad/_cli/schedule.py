"""`simgrad schedule`."""

import argparse
import typing
from pathlib import Path
from typing import TYPE_CHECKING

from simgrad._base.files import check_outputs, interrupts_held
from simgrad._cli import console
from simgrad._schedule.analysis import schedule
from simgrad.events._network import Distribution

if TYPE_CHECKING:
    from simgrad._cli.console import Commands

_PASSED_ON = (
    "replications", "deadline", "budget", "cost", "distribution", "spread", "decimal", "seed",
    "threads", "hours_per_day", "days_per_week", "days_per_month", "status_time", "dates", "ignore",
)  # fmt: skip


def add_to(commands: "Commands") -> None:
    parser = console.add_command(
        commands,
        "schedule",
        _schedule,
        "Say when a project will end, and which tasks to shorten.",
        "simgrad schedule tasks.csv --deadline 60 --budget 5000 --out risk",
    )
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help="PSPLIB .sm, or a table as CSV, TSV or .xlsx")
    add("--replications", type=int, default=100_000, metavar="N", help="default: 100,000")
    add("--deadline", type=float, metavar="T", help="give the chance to end by then")
    add("--budget", type=float, metavar="AMOUNT", help="find which tasks to shorten with it")
    add("--cost", type=float, metavar="AMOUNT", help="per unit of time saved, where FILE has none")
    add(
        "--distribution",
        type=str.lower,
        choices=typing.get_args(Distribution),
        default="lognormal",
        help="of a task with one duration; default: lognormal",
    )
    add("--spread", type=float, default=0.3, metavar="SHARE", help="its deviation; default: 0.3")
    add("--decimal", choices=(".", ","), metavar="MARK", help="that in 1.234 or 1,234")
    add("--hours-per-day", type=float, metavar="N", help="working ones, if FILE mixes units")
    add("--days-per-week", type=float, metavar="N", help="likewise")
    add("--days-per-month", type=float, metavar="N", help="likewise")
    add("--status-time", type=float, metavar="T", help="today, from the start; the rest is later")
    add("--dates", type=str.lower, choices=("dmy", "mdy"), help="the order in 01/02/2020")
    add("--ignore", action="append", default=[], metavar="COLUMN", help="do without it")
    add("--out", type=Path, metavar="DIR", help="default: results/FILE-schedule")
    console.add_seed(parser)
    console.add_threads(parser)


def _schedule(options: argparse.Namespace) -> int:
    folder = options.out or Path("results", f"{options.file.name.partition('.')[0]}-schedule")
    names = ("result.json", "tasks.csv", "chart.svg", "report.html")
    check_outputs(folder, names, kind="schedule", inputs=[options.file])
    result = schedule(options.file, **{key: getattr(options, key) for key in _PASSED_ON})
    with interrupts_held():
        result.save(folder)
    text = f"{result}\nWrote result.json, tasks.csv, chart.svg and report.html in {folder}."
    console.show(options, result.to_dict(), text)
    return console.INTERRUPTED if result.interrupted else 0
