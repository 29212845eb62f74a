"""The rivals in Numba and numpy. Each returns a statistic that the model of ours has too."""

import math

import numpy as np
from numba import njit
from numpy.random import Generator


@njit
def stock(order: float, runs: int, steps: int, rng: Generator) -> float:
    levels = np.empty((runs, steps + 1))
    for row in levels:
        row[0] = level = 0.0
        for t in range(1, steps + 1):
            row[t] = level = max(0.0, level + order - 2 * rng.random())
    return float(levels[:, steps].mean())


@njit
def stock_gradient(order: float, runs: int, steps: int, rng: Generator) -> float:
    levels, total = np.empty((runs, steps + 1)), 0.0
    for row in levels:
        row[0] = level = derivative = 0.0
        for t in range(1, steps + 1):
            row[t] = level = max(0.0, level + order - 2 * rng.random())
            derivative = (level > 0) * (derivative + 1)
        total += derivative
    return total / runs + 0 * float(levels[0, steps])


@njit(inline="always")
def _like_share(grid: np.ndarray, cell: int, width: int) -> float:
    count = balance = 0
    for row in range(-1, 2):
        for column in range(-1, 2):
            other = np.uint64(
                cell + row * width + column
            )  # Unsigned, it needs no test of its sign.
            count += abs(grid[other])
            balance += grid[other]
    return float((count - 2 + grid[cell] * balance) / (2 * max(count - 1, 1)))


@njit
def schelling(agents: int, side: int, homophily: float, steps: int, rng: Generator) -> float:
    width, order = side + 2, np.arange(agents, dtype=np.int32)
    places = rng.permutation(side * side)
    places = ((places // side + 1) * width + places % side + 1).astype(np.int32)
    cells, empty, grid = places[:agents], places[agents:], np.zeros(width * width, np.int8)
    grid[cells[0::2]], grid[cells[1::2]] = 1, -1
    seen = np.zeros((steps, 2))
    for t in range(steps):
        for i in range(agents - 1, 0, -1):
            j = int(rng.random() * (i + 1))
            order[i], order[j] = order[j], order[i]
        for agent in order:
            here = cells[agent]
            if _like_share(grid, here, width) < homophily:
                k = int(rng.random() * len(empty))
                grid[empty[k]], grid[here] = grid[here], 0
                cells[agent], empty[k] = empty[k], here
        happy = segregation = 0.0
        for here in cells:
            share = _like_share(grid, here, width)
            happy, segregation = happy + (share >= homophily), segregation + share
        seen[t, 0], seen[t, 1] = happy / agents, segregation / agents
    return float(seen[-1, 1])


@njit(inline="always")
def _wrapped(offset: float, side: float) -> float:
    return offset - side * (int(offset > side / 2) - int(offset < -side / 2))


@njit
def boids(agents: int, side: float, weights: np.ndarray, steps: int, rng: Generator) -> float:
    """It sees 5 far, and returns the alignment. The birds are kept sorted by cell."""
    cohere, separate, match = weights
    count, angle = int(side / 5), 2 * math.pi * rng.random(agents)
    birds = np.empty((agents, 4))
    birds[:, :2] = side * rng.random((agents, 2))
    birds[:, 2], birds[:, 3] = np.cos(angle), np.sin(angle)
    by_cell, cells = np.empty_like(birds), np.empty(agents, np.int32)
    alignment = pairs = 0.0
    for _ in range(steps + 1):
        first = np.zeros(count * count + 2, np.int32)
        for i in range(agents):
            row = min(int(birds[i, 0] * count / side), count - 1)
            cells[i] = row * count + min(int(birds[i, 1] * count / side), count - 1)
            first[cells[i] + 2] += 1
        first = np.cumsum(first)
        for i in range(agents):
            for column in range(4):
                by_cell[first[cells[i] + 1], column] = birds[i, column]
            first[cells[i] + 1] += 1
        alignment = pairs = 0.0
        for i in range(agents):
            x, y, u, v = by_cell[i, 0], by_cell[i, 1], by_cell[i, 2], by_cell[i, 3]
            row, column = (
                min(int(x * count / side), count - 1),
                min(int(y * count / side), count - 1),
            )
            du = dv = seen = 0.0
            for a in (row - 1 if row else count - 1, row, row + 1 if row < count - 1 else 0):
                for b in (
                    column - 1 if column else count - 1,
                    column,
                    column + 1 if column < count - 1 else 0,
                ):
                    for j in range(first[a * count + b], first[a * count + b + 1]):
                        dx, dy = (
                            _wrapped(by_cell[j, 0] - x, side),
                            _wrapped(by_cell[j, 1] - y, side),
                        )
                        square = dx * dx + dy * dy
                        if square <= 25 and j != i:
                            pull = cohere - separate * (square < 1)
                            du += pull * dx + match * by_cell[j, 2]
                            dv += pull * dy + match * by_cell[j, 3]
                            alignment += u * by_cell[j, 2] + v * by_cell[j, 3]
                            seen += 1
            u, v, pairs = u + du / max(seen, 1), v + dv / max(seen, 1), pairs + seen
            speed = math.sqrt(u * u + v * v)
            birds[i, 2], birds[i, 3] = u / speed, v / speed
            birds[i, 0], birds[i, 1] = (x + u / speed) % side, (y + v / speed) % side
    return alignment / pairs


def auction(agents: int, markup: float, steps: int, rng: Generator) -> float:
    """Three quarters of the sellers add the markup. It returns their mean profit."""
    base, strategic = rng.uniform(20, 60, agents), math.ceil(0.75 * agents)
    fall, profit = 80 * np.arange(agents) / agents, 0.0
    for _ in range(steps):
        offers = base + rng.normal(0, 4, agents)
        offers[:strategic] += markup
        book = np.sort(offers)
        price = book[np.count_nonzero(book < rng.uniform(80, 110) - fall) - 1]
        margins = price - offers[:strategic]
        profit += (margins + markup) @ (margins >= 0)
    return profit / strategic / steps
