"""The words for approaches and turns: "NBL", "Northbound Left", "from the south"."""

import functools
import re
from typing import NamedTuple

from simgrad.traffic._counts.headings import names_class

HEADINGS = {"EB": 0, "NE": 45, "NB": 90, "NW": 135, "WB": 180, "SW": 225, "SB": 270, "SE": 315}
"""Degrees anticlockwise from the east."""
TURNS = {"U": 180, "L2": 135, "L": 90, "L1": 45, "T": 0, "R1": -45, "R": -90, "R2": -135}
"""Degrees to the left. As in Synchro, L2 is the sharper of two left turns."""

_POINT = r"(?:north|south) ?(?:east|west)|north|south|east|west|[ns][ew]|[nsew]"
_BOUND = re.compile(rf"\b({_POINT}) ?(?:bound|bd|b)\b|\b(?:heading|going|towards) ({_POINT})\b")
_FROM = re.compile(
    rf"\bfrom (?:the )?({_POINT})\b|\b({_POINT})(?:ern)? (?:approach|appr|app|leg|arm)\b"
)
_CODE = re.compile(r"([nsew]b|[ns][ew]b?)(u|l[12]?|t|r[12]?|lt|th|rt|ut|left|thru|through|right)")
_TURN_WORDS = {
    "U": "u|ut|uturns?|u t",
    "L2": "l2|(hard|sharp) left",
    "L1": "l1|(bear|slight|soft|half) left",
    "L": "l|lt|lefts?|links",
    "T": "t|th|thru|through|straight( ahead| on)?|ahead|str|gerade(aus)?",
    "R1": "r1|(bear|slight|soft|half) right",
    "R2": "r2|(hard|sharp) right",
    "R": "r|rt|rights?|rechts",
}
_ON_RED = re.compile(r"rtor|ror|rights?( turns?)? on red")


class Movement(NamedTuple):
    approach: str
    turn: str
    part: str = ""
    """A class of vehicles, or the right turns on red, which add to the rest."""


def _words(text: str) -> str:
    split = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text[:120]).casefold()
    return " ".join(re.findall(r"[^\W_]+|%", split))


def _heading(point: str, *, is_origin: bool) -> str:
    letters = re.sub("orth|outh|ast|est| ", "", point).upper()
    degrees = (HEADINGS[(letters + "B")[:2]] + 180 * is_origin) % 360
    return next(name for name, own in HEADINGS.items() if own == degrees)


def _split_approach(words: str) -> tuple[str, str] | None:
    for pattern in (_BOUND, _FROM):
        if found := pattern.search(words):
            name = _heading(found[1] or found[2], is_origin=pattern is _FROM)
            return name, words[found.end() :].removeprefix(" approach").strip()
    return None


def is_point(text: str) -> bool:
    return re.fullmatch(_POINT, _words(text)) is not None


@functools.lru_cache(1024)
def approach_of(text: str, label: str = "") -> str | None:
    """Return the way that an approach heads. The `label` says how to read a bare "North"."""
    words = _words(text)
    if found := _split_approach(words):
        return found[0]
    if not is_point(text):
        return None
    # Synchro's "NE" is the way that they head, as "NB" is.
    is_code = re.fullmatch("[ns][ew]", words) and not re.search("leg|arm|from", label, re.I)
    if is_code or re.search("dir|bound|heading", label, re.I):
        return _heading(words, is_origin=False)
    is_origin = re.search("approach|leg|arm|from", label, re.I)
    return _heading(words, is_origin=True) if is_origin else None


@functools.lru_cache(1024)
def turn_of(text: str) -> tuple[str, str] | None:
    """Return the turn that a text names, and its part."""
    words = _words(text)
    if _ON_RED.fullmatch(words):
        return "R", "on red"
    words = re.sub(r" ?\b(turns?|turning|vol|volume|count|vph|veh|h)\b", "", words).strip()
    for turn, names in _TURN_WORDS.items():
        found = re.fullmatch(rf"(?:(?P<before>.+) )??(?:{names})(?: (?P<after>.+))?", words)
        if found and "%" not in words:
            part = " ".join(filter(None, (found["before"], found["after"])))
            if not part or (names_class(part) and not re.search("pct|percent", part)):
                return turn, part
    return None


def _spelled_out(word: str, is_upper_case: bool) -> str:
    code = _CODE.fullmatch(word)
    if not code or (word in ("net", "set") and not is_upper_case):
        return word
    return f"{code[1].removesuffix('b')} bound {code[2]}"


@functools.lru_cache(1024)
def movement_of(text: str) -> Movement | None:
    """Read a heading such as "NBL", "NL", "Northbound Left" or "sb_cars_r"."""
    if re.fullmatch("[NSEW][LTRU]", text):
        return Movement(text[0] + "B", text[1])
    words = " ".join(_spelled_out(word, text.isupper()) for word in _words(text).split())
    found = _split_approach(re.sub(r"^([ns][ew]) (?!bound)", r"\1 bound ", words))
    if found is None or "%" in words or (turn := turn_of(found[1])) is None:
        return None
    first = words.split()[0]
    return Movement(found[0], turn[0], turn[1] or first * names_class(first))
