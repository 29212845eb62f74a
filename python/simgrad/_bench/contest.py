"""Optimisers against each other on one problem, at equal wall time and on the same cores."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import simgrad as sg
from simgrad._bench.study import BenchOptions, Chart, Row
from simgrad._optim.methods import METHODS

Solutions = dict[str, sg.Solution]

_WITH_GRADIENTS = ("adam", "nadam", "sgd")
_WITHOUT_GRADIENTS = ("cne", "de", "sa", "spsa", "cma")
_STEP_FACTORS = (0.25, 1.0, 4.0)
_HEAT_SCORE_REPLICATIONS = 10


def searches(
    options: BenchOptions, cases: Mapping[Any, Row], **shared: Any
) -> dict[Any, sg.Solution]:
    """Run `sg.optimize` with each case's arguments.

    Ctrl-C ends the whole benchmark, as a search that was cut short would not be a fair one.
    """
    found = {}
    for name, part in options.parts(cases):
        arguments = {"seed": options.seed, **shared, **cases[name]}
        found[name] = sg.optimize(**arguments, progress=part.progress)
        if found[name].interrupted:
            raise KeyboardInterrupt
    return found


def rows_of(solutions: Solutions, **labels: str) -> list[Row]:
    keys = ("value", "gain", "gain_stderr", "runs", "seconds")
    return [
        labels | {"method": name} | {key: getattr(solution, key) for key in keys}
        for name, solution in solutions.items()
    ]


def chart_of(title: str, solutions: Solutions, along: str = "seconds") -> Chart:
    lines = {
        name: ([getattr(m, along) for m in solution.history], [m.value for m in solution.history])
        for name, solution in solutions.items()
    }
    return Chart(title, along, f"{next(iter(solutions.values())).objective}, exact model", lines)


@dataclass(frozen=True)
class Contest:
    """Each method's best heat with its step size, and the final."""

    heats: Solutions
    step_sizes: Mapping[str, float]
    final: Solutions

    @property
    def gain_vs_best_free(self) -> float | None:
        """Adam's gain over that of the best method without gradients, if any of those gained."""
        best = max(solution.gain for name, solution in self.final.items() if name != "adam")
        return self.final["adam"].gain / best if best > 0 else None

    def rows(self, case: str) -> list[Row]:
        rows = rows_of(self.heats, case=case, round="heat")
        rows += rows_of(self.final, case=case, round="final")
        return [row | {"step_size": self.step_sizes[row["method"]]} for row in rows]

    def charts(self, title: str) -> list[Chart]:
        return [
            chart_of(f"{title}: heats, by runs", self.heats, "runs"),
            chart_of(f"{title}: heats, by time", self.heats),
            chart_of(f"{title}: final", self.final),
        ]


def contest(
    problem: sg.Problem, options: BenchOptions, size: Row, papers_adam: bool = True
) -> Contest:
    """Run the heats and the final, for the times and with the replications that `size` gives.

    In the heats, each method without gradients tries three step sizes, and the others keep their
    defaults. Adam then meets CNE and the best other method, each at its best step size, for longer.
    `papers_adam` adds a heat on the paper's smooth gradient, where the model's own is another.
    """
    entries: dict[tuple[str, float], Row] = {
        (method, METHODS[method].step_size): {"method": method} for method in _WITH_GRADIENTS
    }
    if papers_adam:
        entries["adam, smooth(32)", METHODS["adam"].step_size] = {"mode": sg.smooth(32)}
    for method in _WITHOUT_GRADIENTS:
        entries |= {
            (method, f * METHODS[method].step_size): {"method": method} for f in _STEP_FACTORS
        }
    shared = {"problem": problem, "replications": size["replications"]}
    rounds = (part for _, part in options.parts(("Heats", "Final")))
    tried = searches(
        next(rounds),
        {key: entry | {"step_size": key[1]} for key, entry in entries.items()},
        seconds=size["heat_seconds"],
        score_replications=_HEAT_SCORE_REPLICATIONS,
        **shared,
    )
    heats: Solutions = {}
    step_sizes = {}
    for (name, step_size), solution in tried.items():
        if name not in heats or solution.gain > heats[name].gain:
            heats[name], step_sizes[name] = solution, step_size
    rival = max(_WITHOUT_GRADIENTS[1:], key=lambda method: heats[method].gain)
    finalists = {m: {"method": m, "step_size": step_sizes[m]} for m in ("adam", "cne", rival)}
    shared |= {"seconds": size["final_seconds"], "seed": options.seed + 1}
    return Contest(heats, step_sizes, searches(next(rounds), finalists, **shared))
