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
from simgrad._native import thread_count
from simgrad.traffic._measurement import Judge, engine_judge
from simgrad.traffic._plan import Plan
from simgrad.traffic._sumo.runner import SumoJudge


def score(scenario: traffic.Scenario, plan: Plan, seeds: int) -> dict[str, Any]:
    """Measure a plan on the seeds from 1 on, which no job uses."""
    threads = thread_count(None)
    judges: dict[str, Judge] = {
        "sumo": SumoJudge(scenario._contents.config, threads),
        "engine": engine_judge(scenario, threads),
    }
    return {name: own([plan], range(1, seeds + 1))[0].to_dict() for name, own in judges.items()}


def search(scenario: traffic.Scenario, seeds: int, **settings: Any) -> dict[str, Any]:
    """Run the whole job once. Its result.json gains `job_seconds` and `score`."""
    started = time.perf_counter()
    result = traffic.optimize(scenario, **settings)
    found = result.to_dict() | {"job_seconds": time.perf_counter() - started}
    return found | {"score": score(scenario, result._outcome.verdict.plan, seeds)}


def row(scenario: traffic.Scenario, today: dict[str, Any], searches: list[dict[str, Any]]) -> str:
    def delays(simulator: str) -> list[float]:
        return [own["score"][simulator]["mean_delay_s"] for own in searches]

    before, after = today["sumo"]["mean_delay_s"], delays("sumo")
    ratios = today["engine"]["mean_delay_s"] / before, sum(delays("engine")) / sum(after)
    cells = [
        scenario.name,
        str(len(scenario.plan)),
        *(f"{delay:.1f}" for delay in (before, statistics.median(after), max(after))),
        ", ".join(f"{ratio - 1:+.0%}" for ratio in ratios),
        f"{statistics.median(own['job_seconds'] for own in searches):.0f}",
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
    print("| scenario | signals | today (s) | median (s) | worst (s) | engine's error | job (s) |")
    print("|---|---|---|---|---|---|---|")
    lifted = traffic.Limits(max_worsening=None, max_red=None, robust=False)
    limits = lifted if options.no_limits else traffic.Limits()
    settings = {name: getattr(options, name) for name in ("seconds", "control", "verify")}
    seeds = options.scoring_seeds
    for scenario in map(traffic.load, options.scenarios):
        searches = []
        for seed in range(options.searches):
            searches.append(search(scenario, seeds, seed=seed, limits=limits, **settings))
            print(json.dumps(searches[-1]), file=sys.stderr, flush=True)
        print(row(scenario, score(scenario, {}, seeds), searches), flush=True)


if __name__ == "__main__":
    main()
