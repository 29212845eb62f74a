"""Draws the pictures of docs/gallery.md, and prints its figures.

usage: gallery.py [pictures] [answers] [mesa]

With no argument it does all three, in a few minutes. "mesa" needs Mesa 3.3.
"""

import importlib
import io
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from PIL import Image

import simgrad as sg
from simgrad.models import gallery

IMAGES = Path(__file__).parents[1] / "docs/images"
BLUE, ORANGE, GREEN = "#1f77b4", "#ff7f0e", "#2ca02c"


def draw_schelling(left: Any, right: Any) -> None:
    grid = sg.run(gallery.Schelling())["grid"][0]
    left.imshow(grid, cmap=ListedColormap([BLUE, "white", ORANGE]))
    left.set(title="the town after 20 steps", xticks=[], yticks=[])
    scan(right, gallery.Schelling(spread=0.15), "homophily", np.linspace(0, 0.7, 15), 20)


def draw_boids(left: Any, right: Any) -> None:
    found = sg.run(gallery.Boids())
    (x, y), (u, v) = found["position"][0].T, found["heading"][0].T
    left.quiver(x, y, u, v, np.arctan2(v, u), cmap="hsv", scale=28, width=0.006)
    left.set(title="the birds after 100 steps", xticks=[], yticks=[], aspect=1, facecolor="#202830")
    scan(right, gallery.Boids(), "match", np.linspace(0, 0.2, 11), 40)


def draw_wolf_sheep(left: Any, right: Any) -> None:
    found = sg.run(gallery.WolfSheep(), steps=500)
    for name, part, colour in (("sheep", 1, BLUE), ("wolves", 1, ORANGE), ("grass", 4, GREEN)):
        left.plot(found[name][0] / part, colour, label=name if part == 1 else f"{name} / {part}")
    left.set(title="one run", xlabel="step", ylim=(0, 420))
    left.legend(ncols=3, frameon=False, columnspacing=0.8, handlelength=1)
    scan(right, gallery.WolfSheep(), "wolf_gain", np.linspace(10, 26, 9), 60)


def draw_sugarscape(left: Any, right: Any) -> None:
    model = gallery.Sugarscape()
    found = sg.run(model)
    rows, columns = np.divmod(found["cell"][0][found["wealth"][0] > 0], model.side)
    left.imshow(model.capacity.reshape(model.side, -1), cmap="YlOrBr", vmax=8)
    left.plot(columns, rows, "o", color=BLUE, markersize=2)
    left.set(title="the living after 50 steps", xticks=[], yticks=[])
    scan(right, model, "endowment", np.linspace(10, 70, 25), 20)


def draw_market(left: Any, right: Any) -> None:
    model = gallery.Market()
    rng = np.random.default_rng(0)
    cost = rng.uniform(20, 60, model.agents) + rng.normal(0, 4, model.agents)
    left.plot(model.quantity, np.sort(cost), BLUE, label="costs")
    left.plot(model.quantity, np.sort(cost + 8 * model.is_strategic), ORANGE, label="offers")
    left.plot(model.quantity, 95 - 80 * model.quantity, GREEN, label="mean demand")
    left.set(title="a typical round", xlabel="share of the sellers", ylabel="price")
    left.legend(loc="upper center", frameon=False)
    scan(right, model, "markup", np.linspace(0, 40, 21), 400)


def draw_bounded_confidence(left: Any, right: Any) -> None:
    class Watched(gallery.BoundedConfidence):
        def observe(self, s: sg.State) -> dict[str, sg.Array]:
            return {"all": s.opinion}

    left.plot(sg.run(Watched(), steps=12)["all"][0], BLUE, linewidth=0.4)
    left.set(title="one run", xlabel="step", ylabel="opinion")
    scan(right, gallery.BoundedConfidence(), "confidence", np.linspace(0.05, 0.35, 31), 400)


def objectives(model: sg.Model, replications: int, **parameters: float) -> Any:
    """Return each replication's objective. The seeds are the same at all parameters."""
    found = sg.run(model, replications=replications, parameters=parameters)
    return found[str(model.minimize or model.maximize)].reshape(replications, -1)[:, -1]


def scan(axes: Any, model: sg.Model, name: str, values: Any, replications: int) -> None:
    """Plot the mean objective along one parameter, and the tangent that `sg.gradient` gives."""
    means = [objectives(model, replications, **{name: value}).mean() for value in values]
    start, reach = float(getattr(model, name).start), np.ptp(values) / 6 * np.array([-1, 1])
    reach = reach.clip(values[0] - start, None)
    found = sg.gradient(model)
    slope = found.grad[found.labels.index(name)]
    tangent = np.interp(start, values, means) + slope * reach
    axes.plot(values, means, ".", color=BLUE, label="scan")
    axes.plot(start + reach, tangent, ORANGE, label="gradient")
    axes.set(xlabel=name, ylabel=model.minimize or model.maximize)
    axes.legend(frameon=False)


def pictures() -> None:
    drawings: dict[str, Callable[[Any, Any], None]] = {
        "schelling": draw_schelling,
        "boids": draw_boids,
        "wolf-sheep": draw_wolf_sheep,
        "sugarscape": draw_sugarscape,
        "market": draw_market,
        "bounded-confidence": draw_bounded_confidence,
    }
    for name, draw in drawings.items():
        figure, file = Figure((8, 3.2), dpi=100, layout="constrained"), io.BytesIO()
        draw(*figure.subplots(1, 2))
        figure.savefig(file)
        few_colours = Image.open(file).convert("RGB").quantize(128)
        few_colours.save(IMAGES / f"gallery-{name}.png", optimize=True)


def interval(values: Any) -> str:
    return f"{np.mean(values):.4g} ± {1.96 * np.std(values, ddof=1) / len(values) ** 0.5:.2g}"


def answers() -> None:
    """Print each default gradient, and beside it plain differences over many runs."""
    for model, steps, pairs in (
        (gallery.Schelling(spread=0.15), {"homophily": 0.02}, 2000),
        (gallery.Boids(), {"cohere": 0.003, "separate": 0.015, "match": 0.005}, 2000),
        (
            gallery.WolfSheep(),
            {
                "sheep_gain": 0.4,
                "wolf_gain": 1.0,
                "sheep_fertility": 0.004,
                "wolf_fertility": 0.005,
            },
            600,
        ),
        (gallery.Sugarscape(), {"endowment": 2.0}, 500),
        (gallery.Market(), {"markup": 0.5}, 20_000),
        (gallery.BoundedConfidence(), {"confidence": 0.002}, 50_000),
    ):
        began = time.process_time()
        print(f"\n{type(model).__name__}\n{sg.gradient(model)}")
        print(
            f"{time.process_time() - began:.1f} s; the mean is {interval(objectives(model, 400))}"
        )
        for name, step in steps.items():
            ends = float(getattr(model, name).start) + np.array([step, -step])
            above, below = (objectives(model, pairs, **{name: end}) for end in ends)
            print(f"{name} ± {step}, {pairs} pairs: {interval((above - below) / (2 * step))}")
    print(f"\nMarket\n{sg.optimize(gallery.Market())}")
    scanned = {
        m: objectives(gallery.Market(), 4000, markup=m).mean() for m in np.arange(14, 21, 0.5)
    }
    print(f"the best markup of a scan: {max(scanned, key=scanned.__getitem__)}")


def mesa() -> None:
    """Compare with Mesa's examples as they are, whose agents act in a slightly different way."""
    examples, towns, flocks = importlib.import_module("mesa.examples"), [], []
    for seed in range(40):
        town = examples.Schelling(40, 40, density=0.625, seed=seed)
        flock = examples.BoidFlockers(200, vision=5, separation=1, seed=seed)
        for model in [town] * 20 + [flock] * 100:
            model.step()
        seen = [[b.type == a.type for b in a.cell.neighborhood.agents] for a in town.agents]
        towns.append(np.mean([np.mean(like or 0) for like in seen]))
        pairs = [
            (a, b) for a in flock.agents for b in a.get_neighbors_in_radius(5)[0] if b is not a
        ]
        flocks.append(np.mean([a.direction @ b.direction for a, b in pairs]))
    for ours, theirs in ((gallery.Schelling(), towns), (gallery.Boids(), flocks)):
        print(f"{type(ours).__name__}: {interval(objectives(ours, 400))}, Mesa {interval(theirs)}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (pictures, answers, mesa)}
    if not set(sys.argv[1:]) <= parts.keys():
        sys.exit(__doc__)
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()
