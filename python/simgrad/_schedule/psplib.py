"""PSPLIB's single-mode files. Jobs are numbered, and each lists its successors."""

import re

from simgrad._base.errors import InputError
from simgrad._schedule.project import Project, Task, check_count

Lines = dict[int, tuple[int, list[float]]]

_PRECEDENCES, _DURATIONS = "PRECEDENCE RELATIONS", "REQUESTS/DURATIONS"


def is_psplib(text: str) -> bool:
    return re.search(rf"(^|[\r\n])[ \t]*{_PRECEDENCES}:", text, re.IGNORECASE) is not None


def read_psplib(source: str, text: str) -> Project:
    lines = text.splitlines()
    links, durations = (_section(source, lines, title) for title in (_PRECEDENCES, _DURATIONS))
    check_count(source, len(links))
    places = {job: place for place, job in enumerate(links)}
    before: dict[int, list[int]] = {job: [] for job in links}
    for job, (line, (_, count, *successors)) in links.items():
        where, listed = f"{source}, line {line}: job {job}", len(successors)
        if count != listed:
            raise InputError(
                f"{where} lists {listed} successors, but says {count:g}.\nCorrect the line."
            )
        for other in successors:
            if other not in before:
                raise InputError(f"{where} has the unknown successor {other:g}.")
            before[int(other)].append(places[job])
    if unmatched := sorted(links.keys() ^ durations.keys()):
        raise InputError(
            f"{source}: job {unmatched[0]} needs a line under both {_PRECEDENCES} and {_DURATIONS}."
        )
    tasks = [Task(str(j), links[j][0], durations[j][1][1], tuple(before[j])) for j in links]
    return Project(source, tasks)


def _section(source: str, lines: list[str], title: str) -> Lines:
    """Return, for each job, its line number and the values that follow the job's number."""
    first = next((n for n, line in enumerate(lines, 1) if title in line.upper()), None)
    if first is None:
        raise InputError(f"{source}: there is no section {title}.\nThe file may be cut short.")
    found: Lines = {}
    for number, line in enumerate(lines[first:], first + 1):
        words, where = line.split(), f"{source}, line {number}"
        if line.lstrip().startswith("*") or line.rstrip().endswith(":"):
            break
        if not words or not (found or words[0].isdecimal()):
            continue
        if len(words) < 3 or not all(re.fullmatch(r"[0-9]{1,12}(\.[0-9]*)?", w) for w in words):
            raise InputError(
                f"{where}: expected three or more numbers, none negative.\nCorrect the line."
            )
        job, *values = map(float, words)
        if values[0] != 1:
            raise InputError(f"{where}: job {job:g} has several modes.\nGive a single-mode file.")
        if job in found or not job.is_integer():
            raise InputError(f"{where}: job {job:g} needs a number of its own.")
        found[int(job)] = number, values
    return found
