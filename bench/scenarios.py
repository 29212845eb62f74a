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
from simgrad.traffic._sumo.runner import SumoJudge


def search(scenario: traffic.Scenario, rescore: int, **settings: Any) -> dict[str, Any]:
    """Run the whole job once. Its result.json gains `job_seconds` and `score_s`."""
    started = time.perf_counter()
    result = traffic.optimize(scenario, verify=True, **settings)
    found = result.to_dict() | {"job_seconds": time.perf_counter() - started}
    delays = result._outcome.verdict.after.delays
    if rescore:
        sumo = SumoJudge(scenario._contents.config, thread_count(None))
        delays = sumo([result._outcome.verdict.plan], range(1, rescore + 1))[0].delays
    return found | {"score_s": float(delays.mean()), "score_per_seed_s": delays.tolist()}


def row(scenario: traffic.Scenario, searches: list[dict[str, Any]]) -> str:
    def mean_delay(simulator: str, plan: str) -> float:
        return statistics.fmean(own[simulator][plan]["mean_delay_s"] for own in searches)

    scores = [own["score_s"] for own in searches]
    delays = mean_delay("sumo", "before"), statistics.median(scores), max(scores)
    errors = (mean_delay("engine", p) / mean_delay("sumo", p) - 1 for p in ("before", "after"))
    cells = [
        scenario.name,
        str(len(scenario.plan)),
        *(f"{delay:.1f}" for delay in delays),
        ", ".join(f"{error:+.0%}" for error in errors),
        f"{statistics.median(own['job_seconds'] for own in searches):.0f}",
    ]
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", type=Path, nargs="+")
    parser.add_argument("--seconds", type=float, default=None)
    parser.add_argument("--control", default="keep")
    parser.add_argument("--no-limits", action="store_true")
    parser.add_argument("--seeds", type=int, nargs="+", default=range(5), help="one search each")
    parser.add_argument(
        "--rescore", type=int, default=0, metavar="N", help="score on SUMO's seeds 1 to N instead"
    )
    options = parser.parse_args()
    print("| scenario | signals | today (s) | median (s) | worst (s) | engine's error | job (s) |")
    print("|---|---|---|---|---|---|---|")
    lifted = traffic.Limits(max_worsening=None, max_red=None, robust=False)
    limits = lifted if options.no_limits else traffic.Limits()
    settings = {"seconds": options.seconds, "control": options.control, "limits": limits}
    for scenario in map(traffic.load, options.scenarios):
        searches = []
        for seed in options.seeds:
            searches.append(search(scenario, options.rescore, seed=seed, **settings))
            print(json.dumps(searches[-1]), file=sys.stderr, flush=True)
        print(row(scenario, searches), flush=True)


if __name__ == "__main__":
    main()
