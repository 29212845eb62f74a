"""`simgrad signals`. It imports `traffic` late, which would double every command's start."""

import argparse
import shlex
from collections.abc import Collection
from dataclasses import asdict
from pathlib import Path

from simgrad._base.errors import InputError, SimgradError
from simgrad._base.progress import progress_bar
from simgrad._cli import console


def add_to(commands: "console.Commands") -> None:
    group = console.add_group(
        commands, "signals", "Retime or simulate the signals of a SUMO or Synchro network."
    )
    _add_optimize(group)
    parser = console.add_command(
        group,
        "simulate",
        _simulate,
        "Run a scenario once on the exact engine.",
        "simgrad signals simulate city.sumocfg --plan plan/plan.add.xml",
    )
    text = "a .sumocfg file, or a UTDF file from Synchro"
    parser.add_argument("scenario", type=Path, metavar="SCENARIO", help=text)
    parser.add_argument("--plan", type=Path, metavar="FILE", help="signal programs to load last")
    console.add_seed(parser)


def _add_optimize(group: "console.Commands") -> None:
    parser = console.add_command(
        group,
        "optimize",
        _optimize,
        "Search for offsets, green times and cycles with less delay.",
        "simgrad signals optimize city.sumocfg --out plan",
    )
    add = parser.add_argument
    text = (
        "a .sumocfg file, or a UTDF file from Synchro; several that differ only in their traffic, "
        "or the folder of a fitted demand, get one plan for all; default: a built-in grid"
    )
    add("scenarios", type=Path, nargs="*", metavar="SCENARIO", help=text)
    add("--out", type=Path, default=Path("plan"), metavar="DIR", help="default: plan")
    budget = parser.add_mutually_exclusive_group().add_argument
    text = "search time; default: 60, more for over 50 signals, 10 for the grid"
    budget("--seconds", type=float, metavar="N", help=text)
    text = "steps of Adam, for a plan that repeats exactly"
    budget("--iterations", type=int, metavar="N", help=text)
    console.add_seed(parser)
    console.add_threads(parser)
    console.add_scheduler(parser)
    text = "let SUMO pick, measure and audit the plan; default: if it is installed"
    add("--verify", action=argparse.BooleanOptionalAction, help=text)
    text = "the kind of control; default: keep each signal's"
    add("--control", type=str.lower, choices=("keep", "fixed", "actuated", "best"), help=text)
    console.add_repeated(add, "--weight", "CLASS=N", "count a class more, as in bus=30")
    add("--periods", metavar="TIMES", help="a plan from each, as in 6:00,9:00,15:00,19:00")
    text = "the signals of the time-space diagram, in order, with commas"
    add("--corridor", action="append", metavar="ID", help=text)

    add = parser.add_argument_group("limits").add_argument
    add("--min-green", type=float, metavar="S", help="default, and least: 5")
    add("--min-cycle", type=float, metavar="S", help="default: 30, or today's if shorter")
    add("--max-cycle", type=float, metavar="S", help="default: 120, or today's if longer")
    text = "one cycle for all, one each, today's, or (default) whichever mix is best"
    add("--cycles", choices=("best", "shared", "own", "keep"), help=text)
    text = "leave a signal alone; repeat it, or list ids with commas"
    console.add_repeated(add, "--freeze", "ID", text)
    text = "let a walk get shorter; the clearance after it never does"
    add("--shorten-pedestrian-greens", action="store_true", help=text)
    text = "let protected turns change between leading and lagging"
    add("--reorder", action="store_true", help=text)
    add("--max-worsening", type=float, metavar="S", help="of any movement's delay; default: 30")
    add("--max-red", type=float, metavar="S", help="no red grows past it; default: 120")
    text = "lift those two, and the test of robustness; the safety rules stay"
    add("--no-limits", action="store_true", help=text)


def _optimize(options: argparse.Namespace) -> int:
    from simgrad import traffic
    from simgrad.traffic._city.scenario import city_of
    from simgrad.traffic._city.several import city_of_all
    from simgrad.traffic._report.folder import check_folder, file_names, keeps_earlier_plan
    from simgrad.traffic._safety import Rules

    scenario = city_of_all(options.scenarios) if options.scenarios else None
    check_folder(scenario or city_of(traffic.grid()), options.out)
    if len(options.scenarios) == 1:
        _mention_fitted_set(options.scenarios[0])
    known = scenario.plan if scenario else {}
    lifted = {"max_worsening": options.max_worsening, "max_red": options.max_red, "robust": False}
    lifted = lifted if options.no_limits else {}
    limits = console.call(traffic.Limits, options, frozen=_ids(options.freeze, known), **lifted)
    early = Rules(scenario, limits).warnings + scenario.warnings if scenario else ()
    console.warn(early)
    checkpoint = console.checkpoint_in(options.out)
    with progress_bar() as progress:
        result = console.call(
            traffic.optimize,
            options,
            scenario,
            limits=limits,
            progress=progress,
            checkpoint=checkpoint,
            weights=dict(map(_weight, options.weight)),
            periods=None if options.periods is None else options.periods.split(","),
            corridor=options.corridor and _ids(options.corridor, known),
        )
        progress("Writing the report", 1.0)
        is_kept = keeps_earlier_plan(result.outcome, options.out)
        result.save(options.out)
        if not result.interrupted:
            checkpoint.unlink(missing_ok=True)
    failure = result.outcome.sumo_failure
    console.warn(warning for warning in result.warnings if warning not in (*early, failure))
    *names, last = file_names(result.outcome.city)
    written = f"Wrote {', '.join(names)} and {last} in {options.out}."
    if is_kept:
        written = f"Wrote nothing: the earlier plan in {options.out} stays."
    if checkpoint.exists():
        written += " The same command resumes the search."
    console.show(options, result.to_dict(), f"{result}\n{written}")
    if failure:
        raise SimgradError(failure)
    return console.INTERRUPTED if result.interrupted else 0


def _mention_fitted_set(path: Path) -> None:
    from simgrad.traffic._city.fitted_set import fitted_set

    if len(found := fitted_set(path.parent)) > 1 and path in found:
        console.say(
            f"{path.name} is one of {len(found)} fitted demands. "
            f"For a plan that suits them all, pass its folder: {shlex.quote(str(path.parent))}"
        )


def _ids(texts: list[str], known: Collection[str]) -> list[str]:
    """An id may hold a comma itself."""
    return [s.strip() for text in texts for s in ([text] if text in known else text.split(","))]


def _weight(text: str) -> tuple[str, float]:
    name, _, number = text.partition("=")
    try:
        return name.strip().lower(), float(number)
    except ValueError:
        raise InputError(f'--weight takes CLASS=N, as in bus=30, not "{text}".') from None


def _simulate(options: argparse.Namespace) -> None:
    from simgrad import traffic

    run = traffic.simulate(options.scenario, plan=options.plan, seed=options.seed)
    console.warn(run.warnings)
    result = asdict(run)
    lines = [f"{key:<18} {value:.6g}" for key, value in result.items() if key != "warnings"]
    console.show(options, result, "\n".join(lines))
