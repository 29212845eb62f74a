"""What an exploration found, and its files."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from simgrad._base.errors import InputError
from simgrad._base.files import json_text, read_result, write_result
from simgrad._protocol.simulation import TimedSimulation
from simgrad._report import figures
from simgrad._report.text import table
from simgrad._workflows.explore.outcomes import Example, Outcome
from simgrad._workflows.explore.stepper import Explorable, Stepper
from simgrad._workflows.explore.tree import Tree
from simgrad._workflows.run import Results

if TYPE_CHECKING:
    from matplotlib.figure import Figure

EXPLORATION_FORMAT = 1


@dataclass(frozen=True, repr=False)
class Exploration:
    """`replications` are those of one repeat. `steps` is the length of a run."""

    outcomes: Mapping[str, Outcome]
    method: str
    replications: int
    repeats: int
    stages: int
    steps: int
    simulated_steps: int
    parameters: Sequence[float]
    seed: int
    seconds: float
    interrupted: bool
    warnings: tuple[str, ...]
    tree: Tree | None
    model: Mapping[str, Any] = field(default_factory=dict)

    def __getitem__(self, name: str) -> Outcome:
        if name not in self.outcomes:
            raise InputError(f'there is no outcome "{name}", only {"; ".join(self.outcomes)}.')
        return self.outcomes[name]

    def replay(self, outcome: str, model: Explorable) -> Results:
        """The example of that outcome, at each step, as one replication of `sg.run`."""
        example = self[outcome].example
        if example is None:
            raise InputError(f'"{outcome}" was not seen, and so has no example.')
        simulation = getattr(model, "simulation", model)
        has_length = isinstance(simulation, TimedSimulation) or not hasattr(simulation, "run")
        stepper = Stepper(model, self.steps if has_length else None, self.parameters, 1)
        run, clones = stepper.start(example.seed), dict(example.clones)
        rows = [run.observe()]
        for step in range(example.steps):
            run = run.clone(clones[step]) if step in clones else run
            run.advance(1)
            if not stepper.has_histories:
                rows.append(run.observe())
        times = getattr(model, "dt", 1.0) * np.arange(example.steps + 1.0)
        if stepper.has_histories:
            last = run.observe().items()
            return Results({k: (v[: len(times)] if v.ndim else v)[None] for k, v in last}, times)
        return Results({name: np.array([[row[name] for row in rows]]) for name in rows[0]}, times)

    def __repr__(self) -> str:
        rows = [("outcome", "probability, with its 95% interval", "runs that had it")]
        rows += [(name, str(own), f"{own.runs:,}") for name, own in self.outcomes.items()]
        source = f"{self.replications:,} plain runs"
        if self.method == "spsc":
            source = (
                f"{self.repeats:,} repeats of {self.replications:,} runs in {self.stages:,} stages"
            )
        notes = [f"{source} took {self.simulated_steps:,} steps, and {self.seconds:.3g} s."]
        notes += ["Interrupted: this is the result so far."] * self.interrupted
        return "\n".join([table(rows), *notes, *(f"warning: {w}" for w in self.warnings)])

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """Draw the tree of clones, and the probabilities."""
        return figures.figure(self._draw, 4.6, path)

    def _draw(self, figure: "Figure") -> None:
        chances = figure.add_subplot(1, 3, 3) if self.tree else figure.subplots()
        if self.tree:
            self.tree.draw(figure.add_subplot(1, 3, (1, 2)), list(self.outcomes))
        for number, (name, own) in enumerate(self.outcomes.items()):
            label = f"{name[:44]}\n{own}"
            chances.text(
                0.02, number - 0.1, label, transform=chances.get_yaxis_transform(), va="bottom"
            )
            if own.probability:
                ends = np.log10([own.low or own.probability, own.high or own.probability])
                chances.plot(ends, [number] * 2, color=f"C{number % 10}")
                chances.plot(np.log10(own.probability), number, "o", color=f"C{number % 10}")
        chances.set(
            title="Probability",
            xlabel="power of ten",
            yticks=[],
            ylim=(len(self.outcomes) - 0.6, -0.9),
        )

    def to_dict(self) -> dict[str, Any]:
        return {"format_version": EXPLORATION_FORMAT, "kind": "exploration", **asdict(self)}

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write result.json, which `load` reads, and tree.svg."""
        tree = figures.image(self.plot(), "svg")
        files: dict[str, str | bytes] = {"result.json": json_text(self.to_dict()), "tree.svg": tree}
        write_result(Path(folder), files, kind="exploration", inputs=())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read what `save` wrote: the folder, or its result.json."""
        how = {"kind": "exploration", "what": "an exploration", "command": "explore"}
        return read_result(path, cls._from_dict, newest_format=EXPLORATION_FORMAT, **how)

    @classmethod
    def _from_dict(cls, stored: Mapping[str, Any]) -> Self:
        known = {own.name: stored[own.name] for own in fields(cls)}
        known["outcomes"] = {name: _outcome(own) for name, own in known["outcomes"].items()}
        tree = known["tree"] and Tree(**known["tree"])
        known.update(tree=tree, warnings=tuple(known["warnings"]))
        return cls(**known)


def _outcome(stored: dict[str, Any]) -> Outcome:
    if example := stored["example"]:
        example = Example(**example | {"clones": tuple(map(tuple, example["clones"]))})
    stored.update(example=example, estimates=tuple(stored["estimates"]))
    return Outcome(**stored)
