"""The names of the scenarios that a demand fit writes, and how they are found again."""

import re
from pathlib import Path

_NAME = re.compile(r"fitted(?:-([2-9]|[1-9][0-9]+))?\.sumocfg")


def fitted_name(place: int) -> str:
    """Return a demand's file name without its suffix. The best estimate has place 0."""
    return f"fitted-{place + 1}" if place else "fitted"


def fitted_set(folder: Path) -> list[Path]:
    """Return the fitted scenarios in a folder, the best estimate first."""
    matches = ((_NAME.fullmatch(path.name), path) for path in folder.glob("*.sumocfg"))
    numbered = sorted((int(found[1] or 1), path) for found, path in matches if found)
    return [path for _, path in numbered]
