"""Optimisers against each other on one problem, at equal wall time and on the same cores.

In the heats, each method without gradients tries three step sizes, and ours keep their defaults.
Adam then meets CNE and the best other method of the heats, each at its best step size, for longer.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from simgrad._base.progress import Progress, part_of
from simgrad._bench.study import Chart, Options
from simgrad._optim.methods import METHODS
from simgrad._protocol.modes import smooth
from simgrad._protocol.problem import Problem
from simgrad._workflows.optimize import optimize
from simgrad._workflows.solution import Solution

GRADIENT_FREE = ("cne", "de", "sa", "spsa", "cma")
PAPERS_ADAM = "adam, smooth(32)"
_STEP_FACTORS = (0.25, 1.0, 4.0)
_HEAT_SCORE_REPLICATIONS = 10


@dataclass(frozen=True)
class Entry:
    step_size: float
    solution: Solution


@dataclass(frozen=True)
class Race:
    heats: Mapping[str, Entry]
    final: Mapping[str, Entry]

    @property
    def adam(self) -> Solution:
        return self.final["adam"].solution

    @property
    def gain_vs_best_free(self) -> float | None:
        """None if no other method gained."""
        best = max(entry.solution.gain for name, entry in self.final.items() if name != "adam")
        return self.adam.gain / best if best > 0 else None

    def rows(self, case: str) -> list[dict[str, object]]:
        return [
            {
                "case": case,
                "round": stage,
                **row_of(name, entry.solution),
                "step_size": entry.step_size,
            }
            for stage, entries in (("heat", self.heats), ("final", self.final))
            for name, entry in entries.items()
        ]

    def charts(self, title: str) -> list[Chart]:
        heats, final = ({k: e.solution for k, e in r.items()} for r in (self.heats, self.final))
        return [
            chart_of(f"{title}: heats, by runs", heats, "runs"),
            chart_of(f"{title}: heats, by time", heats),
            chart_of(f"{title}: final", final),
        ]


def race(
    problem: Problem,
    options: Options,
    progress: Progress,
    *,
    heat_seconds: float,
    final_seconds: float,
    replications: int,
    papers_adam: bool = False,
) -> Race:
    """`papers_adam` adds a heat on the paper's gradient, where the model's own is another."""
    starters: list[tuple[str, str, float, dict[str, Any]]] = [
        (method, method, METHODS[method].step_size, {}) for method in ("adam", "nadam", "sgd")
    ]
    if papers_adam:
        starters.append((PAPERS_ADAM, "adam", METHODS["adam"].step_size, {"mode": smooth(32)}))
    starters += [(m, m, f * METHODS[m].step_size, {}) for m in GRADIENT_FREE for f in _STEP_FACTORS]
    heats: dict[str, Entry] = {}
    for number, (name, method, step_size, more) in enumerate(starters):
        solution = search(
            problem,
            method,
            seconds=heat_seconds,
            step_size=step_size,
            replications=replications,
            seed=options.seed,
            score_replications=_HEAT_SCORE_REPLICATIONS,
            progress=part_of(progress, f"Heat: {name}", number, 2 * len(starters)),
            **more,
        )
        if name not in heats or solution.gain > heats[name].solution.gain:
            heats[name] = Entry(step_size, solution)

    rival = max(GRADIENT_FREE[1:], key=lambda method: heats[method].solution.gain)
    final = {}
    for number, method in enumerate(("adam", "cne", rival)):
        solution = search(
            problem,
            method,
            seconds=final_seconds,
            step_size=heats[method].step_size,
            replications=replications,
            seed=options.seed + 1,
            progress=part_of(progress, f"Final: {method}", 3 + number, 6),
        )
        final[method] = Entry(heats[method].step_size, solution)
    return Race(heats, final)


def search(problem: Problem, method: str, **settings: Any) -> Solution:
    """Ctrl-C ends the whole benchmark: a search that was cut short would not be a fair one."""
    solution = optimize(problem, method, **settings)
    if solution.interrupted:
        raise KeyboardInterrupt
    return solution


def row_of(name: str, solution: Solution) -> dict[str, object]:
    keys = ("value", "gain", "gain_stderr", "runs", "seconds")
    return {"method": name} | {key: getattr(solution, key) for key in keys}


def chart_of(title: str, solutions: Mapping[str, Solution], along: str = "seconds") -> Chart:
    lines = {
        name: ([getattr(m, along) for m in solution.history], [m.value for m in solution.history])
        for name, solution in solutions.items()
    }
    return Chart(title, along, f"{next(iter(solutions.values())).objective}, exact model", lines)
