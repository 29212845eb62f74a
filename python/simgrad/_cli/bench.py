"""`simgrad bench`."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from simgrad._cli import console

if TYPE_CHECKING:
    from simgrad._cli.console import Commands


def add_to(commands: "Commands") -> None:
    group = console.add_group(commands, "bench", "Measure simgrad against its baselines.")
    console.add_command(
        group,
        "kernel",
        _kernel,
        "Time the traffic kernels against a plain tape, scalar code and one thread.",
        "simgrad bench kernel --json",
    )
    parser = console.add_command(
        group,
        "signals",
        _signals,
        "Compare the search with SUMO's own tools and with CMA-ES, all scored in SUMO.",
        "simgrad bench signals city.sumocfg",
    )
    parser.add_argument("scenario", type=Path, metavar="SCENARIO", help="a .sumocfg file")
    parser.add_argument(
        "--seconds",
        type=float,
        default=60.0,
        metavar="N",
        help="our search time (default: 60); the whole benchmark takes over 12 times that",
    )
    console.add_seed(parser)
    console.add_threads(parser)


def _kernel(options: argparse.Namespace) -> None:
    from simgrad._bench.kernel import bench_kernel

    with console.progress_bar() as progress:
        result = bench_kernel(progress=progress)
    lines = [
        f"{key:<28} {f'{value:.4g}' if isinstance(value, float) else value}"
        for key, value in result.items()
    ]
    console.show(options, result, "\n".join(lines))


def _signals(options: argparse.Namespace) -> None:
    from simgrad import traffic
    from simgrad._bench.signals import bench_signals, describe

    scenario = traffic.load(options.scenario)
    console.warn(scenario.warnings)
    with console.progress_bar() as progress:
        result = bench_signals(scenario, options.seconds, options.seed, options.threads, progress)
    console.show(options, result, describe(result))
