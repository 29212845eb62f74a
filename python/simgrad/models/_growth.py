"""The neural cellular automaton of the AgentTorch paper, section 3.1."""

from collections.abc import Mapping

import numpy as np

from simgrad._backends.traced.array import Array, Like, lift
from simgrad._backends.traced.draws import Random
from simgrad._backends.traced.graph import Graph
from simgrad._backends.traced.model import Model
from simgrad._backends.traced.parts import Dense
from simgrad._backends.traced.state import State
from simgrad._base.arrays import Floats
from simgrad._base.errors import InputError, check_whole

_CHANNELS = 16
_OPACITY = 3
_SOBEL = np.outer([1, 2, 1], [-1, 0, 1]) / 8
_STEPS_SCORED = 8


class Growth(Model):
    """Cells that all follow one neural rule. Train the rule to grow a butterfly from one cell.

    Args:
        size: The number of cells along a side.
        hidden: The number of units in the rule's hidden layer.
        disturbance: The probability that a cell near the first starts alive, in a random state.
        pictures: Whether to add the output "picture", with each cell's colour and opacity.
    """

    steps = 32
    dtype = "float32"
    gradient = "adjoint"
    minimize = "final_error"

    def __init__(
        self, size: int = 24, hidden: int = 128, disturbance: float = 0.0, pictures: bool = False
    ) -> None:
        check_whole("size", size, 5, 500)
        if not 0 <= disturbance <= 1:
            raise InputError(f"disturbance must be from 0 to 1, not {disturbance}.")
        self.target = butterfly(size)
        self.sobel = [Graph.grid(size, size, s, wrap=False) for s in (_SOBEL, _SOBEL.T)]
        self.around = Graph.grid(size, size, np.ones((3, 3)), wrap=False)
        self.sense = Dense(3 * _CHANNELS, hidden)
        self.react = Dense(hidden, _CHANNELS, bias=False, gain=0.0)
        self.distance = np.abs(np.indices((size, size)) - size // 2).max(axis=0)[..., None]
        self.disturbance = disturbance
        self.pictures = pictures

    def start(self, rng: Random) -> State:
        seed = (self.distance == 0) * (np.arange(_CHANNELS) >= _OPACITY)
        strays = rng.bernoulli(self.disturbance * ((self.distance > 0) & (self.distance <= 2)))
        return State(cells=seed + strays * rng.uniform(size=seed.shape))

    def step(self, s: State, t: Array, rng: Random) -> State:
        seen = np.concatenate([s.cells, *(graph.sum(s.cells) for graph in self.sobel)], axis=-1)
        lives = self._alive(s.cells)
        change = self.react(self.sense(lives * seen).clip(0, None))
        cells = s.cells + change * rng.bernoulli(0.5, self.distance.shape)
        return State(cells=cells * (lives & self._alive(cells)))

    def _alive(self, cells: Array) -> Array:
        return (self.around.sum(cells[..., _OPACITY] > 0.1) > 0)[..., None]

    def observe(self, s: State) -> Mapping[str, Like]:
        picture = lift(s.cells)[..., : _OPACITY + 1]
        error = {"error": ((picture - self.target) ** 2).mean()}
        return error | {"picture": picture} if self.pictures else error

    def summarize(self, out: Mapping[str, Array]) -> Mapping[str, Like]:
        """Average the error over the last steps, so that the shape must also last."""
        return {"final_error": out["error"][-_STEPS_SCORED:].mean()}


def butterfly(size: int) -> Floats:
    """Return each cell's red, green and blue, multiplied by its opacity, and that opacity."""
    down, across = (np.indices((size, size)) - size // 2) / (size / 2)
    picture = np.zeros((size, size, 4))
    for middle, radii, colour in (
        ((0.35, 0.3), (0.3, 0.27), (0.12, 0.44, 0.7)),
        ((-0.25, 0.4), (0.4, 0.36), (0.95, 0.55, 0.05)),
        ((0.0, 0.0), (0.55, 0.11), (0.15, 0.15, 0.2)),
    ):
        radius = np.hypot((down - middle[0]) / radii[0], (np.abs(across) - middle[1]) / radii[1])
        cover = np.clip((1 - radius) * min(radii) * size / 2 + 0.5, 0, 1)[..., None]
        picture += cover * (np.array([*colour, 1.0]) - picture)
    return picture
