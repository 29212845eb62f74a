"""`simgrad bench`."""

import argparse
import pkgutil
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from simgrad._base.errors import InputError, check_positive, check_whole
from simgrad._base.files import check_outputs
from simgrad._base.progress import progress_bar
from simgrad._bench.catalog import BENCHMARKS
from simgrad._cli import console
from simgrad._cli.demand import clock_time
from simgrad._report.text import table

if TYPE_CHECKING:
    from simgrad._cli.console import Commands

_SIGNALS = "Compare the search with SUMO's own tools and with CMA-ES, all scored in SUMO."
_DEMAND = "Compare the demand fit with routeSampler and with SPSA, all scored in SUMO."
_ONLY = (
    "a list with commas, of parts (gradients, searches, optima, large), "
    "sets of models (tuning, events, held_out, zoo) and models"
)
_ZOO = "add each DIR/models/NAME.py that has a DIR/references/NAME.json"


def add_to(commands: "Commands") -> None:
    group = console.add_group(commands, "bench", "Measure simgrad against its baselines.")
    console.add_command(group, "list", _list, "List the benchmarks.", "simgrad bench list")
    for name, (_, summary) in BENCHMARKS.items():
        parser = console.add_command(
            group, name, _study, summary, f"simgrad bench {name} --out {name}"
        )
        parser.set_defaults(name=name)
        add = parser.add_argument
        add("--full", action="store_true", help="the full size; most defaults take about a minute")
        add("--out", type=Path, metavar="DIR", help="write result.json, report.html and the charts")
        add("--effort", type=float, default=1.0, metavar="X", help="multiplies times and repeats")
        if name == "trust":
            add("--only", default="", metavar="NAMES", help=_ONLY)
            add("--zoo", type=Path, metavar="DIR", help=_ZOO)
        if name == "posterior":
            add("--only", default="", metavar="PARTS", help="of coverage, sbibm, speed and real")
            add("--data", type=Path, metavar="DIR", help="the folder of the real epidemics' files")
        console.add_seed(parser)
        console.add_threads(parser)
    example = "simgrad bench signals city.sumocfg"
    parser = console.add_command(group, "signals", _signals, _SIGNALS, example)
    parser.add_argument("scenario", type=Path, metavar="SCENARIO", help="a .sumocfg file")
    text = "our search time (default: 60); the whole benchmark takes over 12 times that"
    parser.add_argument("--seconds", type=float, default=60.0, metavar="N", help=text)
    console.add_seed(parser)
    console.add_threads(parser)
    _add_demand(group)


def _add_demand(group: "Commands") -> None:
    example = "simgrad bench demand city.sumocfg"
    parser = console.add_command(group, "demand", _demand, _DEMAND, example)
    add = parser.add_argument
    text = "a .sumocfg whose demand is the truth, or that of --counts; default: the built-in grid"
    add("scenario", type=Path, nargs="?", metavar="SCENARIO", help=text)
    text = "real counts, in place of those from a run of the truth; it may repeat"
    console.add_repeated(add, "--counts", "FILE", text, type=Path)
    console.add_repeated(add, "--speeds", "FILE", "speeds, with --counts; it may repeat", type=Path)
    add("--od", type=Path, metavar="FILE", help="an origin-destination matrix, with --counts")
    add("--zones", type=Path, metavar="FILE", help="its zones; default: the scenario's")
    add("--begin", type=clock_time, metavar="TIME", help="with --counts; default: the scenario's")
    add("--end", type=clock_time, metavar="TIME", help="likewise")
    text = "our time, if not the usual; each SPSA gets as much, or with --counts ten times that"
    add("--seconds", type=float, metavar="N", help=text)
    text = "a list with commas, of scaled, route_sampler, route_sampler_lp, spsa and weighted_spsa"
    add("--rivals", metavar="NAMES", help=f"{text}; default: all")
    add("--retime", action="store_true", help="also score plans that were retimed on the fit")
    console.add_seed(parser)
    console.add_threads(parser)


def _list(options: argparse.Namespace) -> None:
    summaries = {name: summary for name, (_, summary) in BENCHMARKS.items()}
    summaries |= {"signals": _SIGNALS, "demand": _DEMAND}
    listed = [{"name": name, "summary": summary} for name, summary in summaries.items()]
    console.show(options, {"benchmarks": listed}, table(list(summaries.items())))


def _study(options: argparse.Namespace) -> None:
    from simgrad._bench.study import BenchOptions

    check_positive("effort", options.effort)
    check_whole("seed", options.seed, 0, 2**63)
    if options.out:
        charts = [path.name for path in options.out.glob("chart-*.png")]
        names = ["result.json", "report.html", *charts]
        check_outputs(options.out, names, kind=f"bench {options.name}", inputs=())
    function, summary = BENCHMARKS[options.name]
    own = _trust_arguments(options) if options.name == "trust" else {}
    if options.name == "posterior":
        own = {"only": options.only.replace(",", " ").split(), "data": options.data}
    with progress_bar() as progress:
        given = BenchOptions(options.full, options.effort, options.seed, options.threads, progress)
        study = pkgutil.resolve_name(f"simgrad._bench.{function}")(given, **own)
    study = replace(
        study, benchmark=options.name, summary=summary, full=given.full, effort=given.effort
    )
    if options.out:
        study.save(options.out)
    console.show(options, study.to_dict(), str(study))


def _trust_arguments(options: argparse.Namespace) -> dict[str, object]:
    from simgrad._bench.zoo.folder import cases_in
    from simgrad._cli.catalog import model_named

    added = options.zoo and cases_in(options.zoo, lambda file: model_named(f"{file}:problem")[1])
    return {"only": options.only.replace(",", " ").split(), "added": added}


def _signals(options: argparse.Namespace) -> None:
    from simgrad._bench.signals import bench_signals, describe
    from simgrad.traffic._city.scenario import city_of

    scenario = city_of(options.scenario)
    console.warn(scenario.warnings)
    with progress_bar() as progress:
        result = bench_signals(scenario, options.seconds, options.seed, options.threads, progress)
    console.show(options, result, describe(result))


def _demand(options: argparse.Namespace) -> None:
    from simgrad._bench.demand import RIVALS, DemandBench
    from simgrad._bench.demand_problem import Inputs
    from simgrad._bench.demand_text import describe
    from simgrad.traffic._city.grid import grid
    from simgrad.traffic._city.scenario import city_of

    given = {name: getattr(options, name) for name in ("speeds", "od", "zones", "begin", "end")}
    if options.counts and not options.scenario:
        raise InputError("--counts needs the network that was counted.\nName a SCENARIO.")
    if options.counts and options.retime:
        raise InputError("--retime needs a true demand, which counts lack.\nLeave one of them out.")
    if not options.counts and (extra := [n for n, own in given.items() if own not in (None, [])]):
        raise InputError(f"--{extra[0]} goes with real counts.\nPass --counts, or leave it out.")
    rivals = RIVALS if options.rivals is None else options.rivals.replace(",", " ").split()
    with progress_bar() as progress:
        bench = DemandBench(options.seconds, rivals, options.seed, options.threads, progress)
        if options.counts:
            result = bench.on_counts(Inputs(options.scenario, options.counts, **given))
        else:
            result = bench.on_truth(city_of(options.scenario or grid()), retime=options.retime)
    console.warn(result["warnings"])
    console.show(options, result, describe(result))
