"""What the user allows the search to change."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal, get_args

from simgrad._base.errors import InputError

Cycles = Literal["best", "shared", "own", "keep"]
Control = Literal["keep", "fixed", "actuated", "best"]

SHORTEST_GREEN = 5.0
USUAL_CYCLES = (30.0, 120.0)
_LONGEST_CYCLE = 600.0


@dataclass(frozen=True, kw_only=True)
class Limits:
    """Limits on a plan, beside the safety rules. Times are in seconds."""

    min_green: float = SHORTEST_GREEN
    min_cycle: float | None = None
    """By default 30, or a signal's cycle today if that is shorter."""
    max_cycle: float | None = None
    """By default 120, or a signal's cycle today if that is longer."""
    cycles: Cycles = "best"
    """One cycle for all (shared), one each (own), today's (keep), or whichever mix is best."""
    frozen: Collection[str] = ()
    """The ids of signals to leave as they are."""
    shorten_pedestrian_greens: bool = False
    max_worsening: float | None = 30.0
    """Of the delay of any approach or movement with real traffic. None lifts this limit."""
    max_red: float | None = 120.0
    """No red grows past this. None lifts this limit."""
    robust: bool = True
    """Whether a plan must also beat today's with less and more demand, and slower discharge."""

    def __post_init__(self) -> None:
        if not SHORTEST_GREEN <= self.min_green <= _LONGEST_CYCLE:
            raise InputError(
                f"the minimum green must be from {SHORTEST_GREEN:g} to {_LONGEST_CYCLE:g} s, "
                f"not {self.min_green:g}."
            )
        for cycle in (self.min_cycle, self.max_cycle):
            if cycle is not None and not 0 < cycle <= _LONGEST_CYCLE:
                raise InputError(
                    f"a cycle must be above 0 and at most {_LONGEST_CYCLE:g} s, not {cycle:g}."
                )
        if math.ceil(self.min_cycle or 0) > (self.max_cycle or math.inf):
            raise InputError(
                f"no whole second lies from the shortest cycle, {self.min_cycle or 0:g} s, "
                f"to the longest, {self.max_cycle:g} s."
            )
        if self.max_worsening is not None and not 0 <= self.max_worsening < math.inf:
            raise InputError(f"the most worsening must be 0 s or more, not {self.max_worsening:g}.")
        if self.max_red is not None and not 0 < self.max_red < math.inf:
            raise InputError(f"the longest red must be above 0 s, not {self.max_red:g}.")
        if self.cycles not in get_args(Cycles):
            raise InputError(f"cycles must be one of {', '.join(get_args(Cycles))}.")
        if isinstance(self.frozen, str):
            raise InputError(f'frozen must be a list of ids, such as ["{self.frozen}"].')

    def cycle_range(self, today: float) -> tuple[float, float]:
        if self.cycles == "keep":
            return today, today
        low = self.min_cycle or min(USUAL_CYCLES[0], today, self.max_cycle or math.inf)
        return low, self.max_cycle or max(USUAL_CYCLES[1], today, low)
