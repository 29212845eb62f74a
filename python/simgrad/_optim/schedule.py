"""Which mode a search takes its adjoints in, as its budget is spent."""

from dataclasses import dataclass, replace
from typing import Self

from simgrad._base.errors import InputError
from simgrad._protocol.modes import Mode

_FIRST_SHARE_OF_SLOPE = 1 / 8


@dataclass(frozen=True)
class SlopeSchedule:
    """The slope grows by equal factors from that of `first` to that of `last`."""

    first: Mode
    last: Mode

    @classmethod
    def up_to(cls, last: Mode) -> Self:
        return cls(replace(last, slope=last.slope * _FIRST_SHARE_OF_SLOPE), last)

    @classmethod
    def asked(cls, mode: Mode | tuple[Mode, Mode]) -> Self:
        modes = mode if isinstance(mode, tuple) else (mode, mode)
        if len(modes) != 2 or not all(isinstance(own, Mode) for own in modes):
            raise InputError(
                "mode must be a mode, such as smooth(32), or the first and the last one."
            )
        if (modes[0].name, modes[0].threshold) != (modes[1].name, modes[1].threshold):
            raise InputError("the first and the last mode may differ in their slope only.")
        return cls(*modes)

    def at(self, share: float) -> Mode:
        if self.first == self.last:
            return self.last
        growth = (self.last.slope / self.first.slope) ** min(share, 1.0)
        return replace(self.last, slope=self.first.slope * growth)

    def __str__(self) -> str:
        return str(self.last) if self.first == self.last else f"{self.first} to {self.last}"
