"""Retime each scenario several times, and print SUMO's median and worst delay as a Markdown table.

python bench/scenarios.py city.sumocfg town.sumocfg
"""

import argparse
import json
import statistics
import sys
import time
from pathlib import Path
from typing import Any

from simgrad import traffic
from simgrad._base.threads import thread_count
from simgrad._bench.signals import speedups
from simgrad._bench.sumo_tools import plain_actuation
from simgrad.traffic._city.city import City
from simgrad.traffic._city.measurement import Evaluator, engine_evaluator
from simgrad.traffic._city.scenario import city_of
from simgrad.traffic._controllers.program import Plan
from simgrad.traffic._validate.sumo_evaluator import SumoEvaluator

COLUMNS = (
    *("scenario", "signals", "today", "plain actuation", "median", "worst", "job (s)"),
    *("engine's error", "command's speedup", "run's speedup"),
)


def score(scenario: City, plan: Plan, seeds: int) -> dict[str, Any]:
    """Measure a plan on the seeds from 1 on, which no job uses."""
    threads = thread_count(None)
    evaluators: dict[str, Evaluator] = {
        "sumo": SumoEvaluator(scenario.contents.config, threads),
        "engine": engine_evaluator(scenario, threads),
    }
    return {name: own([plan], range(1, seeds + 1))[0].to_dict() for name, own in evaluators.items()}


def search(scenario: City, seeds: int, **settings: Any) -> dict[str, Any]:
    """Run the whole job once. Its result.json gains `job_seconds` and `score`."""
    loaded, started = traffic.load(scenario.contents.config.path), time.perf_counter()
    result = traffic.optimize(loaded, **settings)
    found = result.to_dict() | {"job_seconds": time.perf_counter() - started}
    return found | {"score": score(scenario, result.outcome.verdict.plan, seeds)}


def baselines(scenario: City, seeds: int) -> dict[str, Any]:
    """Measure what needs no search."""
    today = score(scenario, {}, seeds)
    actuated = score(scenario, plan, seeds) if (plan := plain_actuation(scenario)) else today
    sumo = SumoEvaluator(scenario.contents.config, 1)
    return {"today": today, "actuated": actuated} | speedups(scenario, sumo)


def row(scenario: City, base: dict[str, Any], searches: list[dict[str, Any]]) -> str:
    def delays(simulator: str) -> list[float]:
        return [own["score"][simulator]["mean_delay_s"] for own in searches]

    before, actuated = (base[name]["sumo"]["mean_delay_s"] for name in ("today", "actuated"))
    after = delays("sumo")
    ratios = base["today"]["engine"]["mean_delay_s"] / before, sum(delays("engine")) / sum(after)
    cells = [
        scenario.name,
        str(len(scenario.plan)),
        *(f"{delay:.1f}" for delay in (before, actuated, statistics.median(after), max(after))),
        f"{statistics.median(own['job_seconds'] for own in searches):.0f}",
        ", ".join(f"{ratio - 1:+.0%}" for ratio in ratios),
        f"{base['command_speedup_vs_sumo']:.1f}",
        f"{base['engine_speedup_vs_sumo']:.0f}",
    ]
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", type=Path, nargs="+")
    parser.add_argument("--seconds", type=float, default=None)
    parser.add_argument("--control", default="keep")
    parser.add_argument("--no-limits", action="store_true")
    parser.add_argument("--verify", action=argparse.BooleanOptionalAction)
    parser.add_argument("--searches", type=int, default=5)
    parser.add_argument("--scoring-seeds", type=int, default=5)
    options = parser.parse_args()
    print(f"| {' | '.join(COLUMNS)} |\n{'|---' * len(COLUMNS)}|")
    lifted = traffic.Limits(max_worsening=None, max_red=None, robust=False)
    limits = lifted if options.no_limits else traffic.Limits()
    settings = {name: getattr(options, name) for name in ("seconds", "control", "verify")}
    seeds = options.scoring_seeds
    for scenario in map(city_of, options.scenarios):
        searches = []
        for seed in range(options.searches):
            searches.append(search(scenario, seeds, seed=seed, limits=limits, **settings))
            print(json.dumps(searches[-1]), file=sys.stderr, flush=True)
        print(row(scenario, baselines(scenario, seeds), searches), flush=True)


if __name__ == "__main__":
    main()
