"""`simgrad demand`. It imports `traffic` late, which would double every command's start."""

import argparse
import re
from pathlib import Path

from simgrad._base.errors import SimgradError
from simgrad._base.progress import progress_bar
from simgrad._cli import console

_SECONDS = re.compile(r"[0-9]{1,12}(\.[0-9]*)?")


def add_to(commands: "console.Commands") -> None:
    parser = console.add_command(
        commands,
        "demand",
        _fit,
        "Fit the traffic of a SUMO network to counts and speeds.",
        "simgrad demand city.sumocfg --counts turns.csv --speeds speeds.csv --out fitted",
    )
    add = parser.add_argument
    text = "a .sumocfg or network file; its demand, if it has one, is the prior"
    add("scenario", type=Path, metavar="SCENARIO", help=text)
    text = "counts by turn or by road, in a table or in SUMO's files; it may repeat"
    console.add_repeated(add, "--counts", "FILE", text, type=Path, required=True)
    text = "speeds or travel times; it may repeat"
    console.add_repeated(add, "--speeds", "FILE", text, type=Path)
    add("--od", type=Path, metavar="FILE", help="an origin-destination matrix, as the prior")
    add("--zones", type=Path, metavar="FILE", help="its zones; default: the scenario's")
    text = "seconds, or a time such as 7:30; default: the scenario's, or else the data's"
    add("--begin", type=clock_time, metavar="TIME", help=text)
    add("--end", type=clock_time, metavar="TIME", help="likewise")
    add("--out", type=Path, default=Path("fitted"), metavar="DIR", help="default: fitted")
    budget = parser.add_mutually_exclusive_group().add_argument
    budget("--seconds", type=float, metavar="N", help="time for the fit; default: 100")
    budget("--iterations", type=int, metavar="N", help="steps, for a fit that repeats exactly")
    add(
        "--demands",
        type=int,
        metavar="N",
        help="how many that fit equally to write; default: up to 5",
    )
    console.add_seed(parser)
    console.add_threads(parser)
    text = "let SUMO correct and measure the fit; default: if it is installed"
    add("--verify", action=argparse.BooleanOptionalAction, help=text)


def clock_time(text: str) -> float:
    from simgrad.traffic._counts.clock import clock_of

    if _SECONDS.fullmatch(text.strip()):
        return float(text)
    if (moment := clock_of(text.strip())) and not moment.day:
        return float(moment.seconds)
    raise argparse.ArgumentTypeError(f"give seconds, or a time such as 7:30, not {text!a}")


def _fit(options: argparse.Namespace) -> int:
    from simgrad.traffic._fit_demand import fit_inputs, read_inputs
    from simgrad.traffic._fit_report.folder import check_folder, keeps_earlier_fit, written_text
    from simgrad.traffic._fit_report.summary import next_step

    folder = options.out
    setting, observations = console.call(read_inputs, options, options.scenario, options.counts)
    check_folder(setting, observations, folder)
    early = (*setting.city.warnings, *observations.notes)
    console.warn(early)
    with progress_bar() as progress:
        result = console.call(fit_inputs, options, setting, observations, progress=progress)
        progress("Writing the report", 1.0)
        is_kept = keeps_earlier_fit(result.interrupted, result.geh_share, folder)
        result.save(folder)
    failure = result.outcome.sumo_failure
    console.warn(warning for warning in result.warnings if warning not in (*early, failure))
    lines = [result.summary, written_text(len(result.demands), folder)]
    if is_kept:
        lines[-1] = f"Wrote nothing: the earlier fit in {folder} stays."
    elif result.signals:
        lines.append(next_step(len(result.demands), str(folder)))
    console.show(options, result.to_dict(), "\n".join(lines))
    if failure:
        raise SimgradError(failure)
    return console.INTERRUPTED if result.interrupted else 0
