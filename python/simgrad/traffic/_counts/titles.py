"""What the lines above a table of turns say: its junction, and its class of vehicles."""

import re
from pathlib import Path

from simgrad._io.data.table import Table
from simgrad.traffic._counts.headings import class_of, names_class
from simgrad.traffic._counts.junctions import Junctions
from simgrad.traffic._counts.readings import ALL_CLASSES

SUMMARY = re.compile(r"%|\b((sub)?totals?|sum|phf|percent|factor|average|max)\b", re.I)
PEAK = re.compile(r"peak|summary|hourly|rolling", re.I)

_LABELLED = re.compile(
    r"(?:intersection|junction|int|node|signal|tls|knoten(?:punkt)?|(?P<weak>location|site))"
    r"(?: ?(?:id|name|no\.?|number))?(?:\s*[:#=]\s*|\s+)(?:of |at )?(?P<name>.+)",
    re.I,
)
_CLASS_LABEL = re.compile(
    r"((vehicle )?(class|type)|groups printed)\W+|\W*\b(only|counts?|volumes?)\b", re.I
)


def _names(text: str, junctions: Junctions) -> bool:
    return bool(junctions.by_id(text) or junctions.by_streets(text))


def junction_in(lines: list[str], junctions: Junctions, where: str) -> str:
    """Return the words by which some lines of a title name a junction, if they do."""
    labelled = [found for line in lines if (found := _LABELLED.search(line))]
    for name in (found["name"] for found in labelled):
        for text in (name, name.split()[0].strip(",;:()")):
            if junctions.by_id(text):
                return text
        if junctions.by_streets(name):
            return name
    for line in (*reversed(lines), " ".join(lines)):
        if _names(line, junctions):
            return line
    # A short number in a title is seldom an id.
    for word in (word.strip(",;:()") for line in lines for word in line.split()):
        is_like_id = re.search(r"[\d_]", word) and (len(word) > 4 or not word.isdigit())
        if is_like_id and junctions.by_id(word):
            return word
    for found in labelled:
        is_label = re.search(r"[:#=]", found[0]) or len(found["name"].split()) == 1
        if is_label and not found["weak"] and not found.start() and not SUMMARY.search(found[0]):
            raise junctions.unknown(found["name"], where)
    for line in lines:
        if re.search(r"\w (&|@) \w", line) and not (names_class(line) or PEAK.search(line)):
            raise junctions.unknown(line, where)
    return ""


def junction_of_file(sheet: Table, junctions: Junctions) -> str:
    """Return the name of the sheet, or of its file, if that is a junction's."""
    names = sheet.sheet, Path(sheet.name).name.partition(".")[0]
    return next((name for name in names if _names(name, junctions)), "")


def class_in(titles: list[list[str]]) -> str:
    """Return the class that a title such as "Heavy vehicles" names, and nothing else."""
    for title in reversed(titles):
        text = _CLASS_LABEL.sub("", " ".join(title))
        if " - " in text and all(map(names_class, text.split(" - "))):  # All the groups printed.
            return ALL_CLASSES
        if text and class_of(text) == ALL_CLASSES and not text[0].isdigit():
            return ALL_CLASSES
        if names_class(text) and len(text.split()) <= 3 and not re.search(r"[&@/:]", text):
            return text
    return ""
