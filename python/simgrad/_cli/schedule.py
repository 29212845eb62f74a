"""`simgrad schedule`."""

import argparse
import typing
from pathlib import Path

from simgrad._cli import console
from simgrad._schedule.analysis import schedule
from simgrad.events._network import DistributionName


def add_to(commands: "console.Commands") -> None:
    parser = console.add_command(
        commands,
        "schedule",
        _schedule,
        "Say when a project will end, and which tasks to shorten.",
        "simgrad schedule tasks.csv --deadline 60 --budget 5000 --out risk",
    )
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help="PSPLIB .sm, or a table as CSV, TSV or .xlsx")
    add("--replications", type=int, metavar="N", help="simulated projects; default: 100,000")
    add("--deadline", type=float, metavar="T", help="give the probability of ending by then")
    add("--budget", type=float, metavar="AMOUNT", help="find which tasks to shorten with it")
    add("--cost", type=float, metavar="AMOUNT", help="of saving a unit of time, if FILE has none")
    text = "of a task that has a single duration; default: lognormal"
    add("--distribution", type=str.lower, choices=typing.get_args(DistributionName), help=text)
    add("--spread", type=float, metavar="SHARE", help="its deviation over its mean; default: 0.3")
    add("--hours-per-day", type=float, metavar="N", help="working hours, if FILE mixes units")
    add("--days-per-week", type=float, metavar="N", help="working days, for units and dates")
    add("--days-per-month", type=float, metavar="N", help="working days, if FILE has months")
    add("--status-time", type=float, metavar="T", help="today's time since the project's start")
    console.add_notation(parser)
    add("--ignore", action="append", metavar="COLUMN", help="a column that should not be read")
    console.add_out(parser, "FILE-schedule")
    console.add_seed(parser)
    console.add_threads(parser)


def _schedule(options: argparse.Namespace) -> int:
    name = f"{options.file.name.partition('.')[0]}-schedule"
    files = ("result.json", "tasks.csv", "chart.svg", "report.html")
    folder = console.output_folder(options, name, "schedule", files, options.file)
    return console.finish(options, console.call(schedule, options, options.file), folder, files)
