"""The `plot` method of a result that has one chart."""

import os
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

from simgrad._report import figures

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Plotted(ABC):
    """A subclass draws its chart in `_draw`."""

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """Draw the result's chart, and return matplotlib's figure.

        Args:
            path: A .png, .svg or .pdf file to which the figure is also saved.
        """
        return figures.figure(self._draw, self._inches_high(), path)

    @abstractmethod
    def _draw(self, figure: "Figure") -> None: ...

    def _inches_high(self) -> float:
        return 4.4
