"""What a heading means, by the names that people, MS Project and Primavera give their columns."""

import functools
import re
from typing import NamedTuple

from simgrad._io.data.table import plain, words_of
from simgrad._schedule.units import unit_named

DURATION_ROLES = ("duration", "optimistic", "likely", "pessimistic", "at completion", "remaining",
                  "actual")  # fmt: skip
PRIMAVERA_IDS = ["activity id", "task_code"]
PRIMAVERA_DURATIONS = ["original duration", "planned duration", "target_drtn_hr_cnt", "orig dur",
                       "od"]  # fmt: skip
CURRENT_STARTS = ["start", "start date", "scheduled start"]

# If two columns fit one role, the one whose name is listed first gets it.
_NAMES = {
    "id": ["id", "task id", "activity id", "code", "no", "no.", "nr", "#", "task no", "job",
           "task_code"],
    "unique id": ["unique id", "uid"],
    "name": ["task", "activity", "task name", "activity name", "name", "description",
             "activity description", "task description"],
    "duration": ["duration", *PRIMAVERA_DURATIONS, "mean duration", "mean", "normal duration",
                 "normal time", "time", "expected duration", "estimate", "days", "weeks", "hours",
                 "scheduled duration", "dur"],
    "unit": ["duration unit", "duration units", "time unit", "unit", "units"],
    "optimistic": ["optimistic", "optimistic duration", "optimistic time", "best", "best case",
                   "min", "minimum", "low", "a", "o"],
    "likely": ["most likely", "most likely duration", "most likely time", "likely", "mode",
               "ml", "m"],
    "pessimistic": ["pessimistic", "pessimistic duration", "pessimistic time", "worst",
                    "worst case", "max", "maximum", "high", "b", "p"],
    "predecessors": ["predecessors", "predecessor", "immediate predecessors",
                     "immediate predecessor", "depends on", "dependencies", "preds", "pred",
                     "after", "prerequisites", "pred_list", "pred_task_id", "predecessor id",
                     "predecessor ids", "predecessor activity id", "dependency"],
    "successors": ["successors", "successor", "succ_list", "successor id",
                   "successor activity id"],
    "predecessor details": ["predecessor details", "pred_details"],
    "successor details": ["successor details", "succ_details"],
    "unique id predecessors": ["unique id predecessors"],
    "unique id successors": ["unique id successors"],
    "wbs predecessors": ["wbs predecessors"],
    "wbs successors": ["wbs successors"],
    "kind": ["relationship type", "link type", "dependency type", "predecessor type", "pred_type",
             "relation type", "rel type", "relationship", "relation", "link", "logic"],
    "lag": ["lag", "lag time", "lags", "lag/lead", "lead/lag", "lead lag", "lag_hr_cnt",
            "predecessor lag", "relationship lag", "link lag"],
    "lead": ["lead"],
    "delay": ["leveling delay", "levelling delay", "start delay"],
    "type": ["type"],
    "activity type": ["activity type", "task_type"],
    "milestone": ["milestone", "is milestone"],
    "summary": ["summary", "is summary", "summary task"],
    "parent": ["parent", "parent id", "parent task"],
    "outline level": ["outline level", "indent level", "indent"],
    "outline number": ["outline number", "outline"],
    "wbs": ["wbs", "wbs code", "wbs_id"],
    "level": ["wbs level", "level"],
    "active": ["active", "is active"],
    "inactive": ["inactive", "delete this row", "delete_record_flag"],
    "status": ["activity status", "status_code", "status", "task status"],
    "percent": ["duration % complete", "drtn_complete_pct", "% complete", "percent complete",
                "% comp.", "% comp",
                "activity % complete", "complete_pct", "pct complete", "% completed", "% done",
                "percent done", "complete %", "progress", "progress %", "completion", "complete",
                "completed", "done", "finished", "physical % complete", "phys. % comp.",
                "% work complete"],
    "remaining": ["remaining duration", "remain_drtn_hr_cnt", "rem dur", "rem. dur.",
                  "remaining days", "rd"],
    "actual": ["actual duration", "act_drtn_hr_cnt", "act. dur.", "act dur"],
    "at completion": ["at completion duration", "total_drtn_hr_cnt"],
    "actual start": ["actual start", "act_start_date", "actual start date", "act. start",
                     "act start"],
    "actual finish": ["actual finish", "act_end_date", "actual finish date", "actual end",
                      "actual end date", "act. finish", "act finish"],
    "start": [*CURRENT_STARTS, "early start", "planned start", "planned start date"],
    "finish": ["finish", "finish date", "end_date", "scheduled finish"],
    "task mode": ["task mode"],
    "calendar": ["task calendar", "calendar", "calendar name", "clndr_id"],
    "constraint": ["constraint type", "primary constraint", "cstr_type", "constraint"],
    "constraint date": ["constraint date", "primary constraint date", "cstr_date"],
    "second constraint": ["secondary constraint", "cstr_type2"],
    "second constraint date": ["secondary constraint date", "cstr_date2"],
    "slope": [*(f"{a}cost{b}{c}" for a in ("", "crash ") for b in (" per ", "/")
                for c in ("", "unit", "unit time", "unit of time")), "cost slope"],
    "cost": ["normal cost", "cost"],
    "crash cost": ["crash cost"],
    "least": ["crash duration", "crash time", "min duration", "minimum duration",
              "shortest duration", "least duration"],
}  # fmt: skip
_ROLES = {plain(n): (role, rank) for role, names in _NAMES.items() for rank, n in enumerate(names)}
# "Predecessor 2" goes with "Lag 2".
_NUMBERED = ("predecessors", "successors", "kind", "type", "lag", "lead")
_BRACKETS = re.compile(r"\(([^()]*)\)|\[([^\[\]]*)\]")
_WITH_UNITS = (*DURATION_ROLES, "least", "lag", "lead", "delay", "slope", "cost", "crash cost")
_LAST_UNIT = re.compile(
    r"(.+?)((?:working|work|business|calendar|elapsed)?"
    r"(?:(?:minute|hour|day|week|month|year)s?|hrs?|wks?|mins))"
)
_MAX_LENGTH = 100


class Heading(NamedTuple):
    """A parsed heading. `name` is its known name in plain form, and `role` is "" if it has none."""

    role: str = ""
    rank: int = 0
    name: str = ""
    unit: str = ""


@functools.lru_cache(maxsize=4096)
def heading_of(text: str) -> Heading:
    if len(text) > _MAX_LENGTH:
        return Heading()
    bracketed = (a or b for a, b in _BRACKETS.findall(text))
    unit = next(filter(None, map(_unit_in, bracketed)), "")
    name = plain(_BRACKETS.sub("", text)).strip("*:?")
    if name in _ROLES:
        role, rank = _ROLES[name]
        unit = unit or unit_named(name) * (role == "duration")
    elif _ROLES.get(stem := name.rstrip("0123456789"), ("",))[0] in _NUMBERED:
        role, rank = f"{_ROLES[stem][0]} {name[len(stem) :]}", _ROLES[stem][1]
    elif found := _without_last_unit(name, words_of(text)):
        name, unit = found[0], unit or found[1]
        role, rank = _ROLES[name]
    else:
        return Heading()
    if role == "percent" and unit:
        return Heading()
    if role == "optimistic" and "(min)" in text.lower():
        unit = ""
    # A cost with a unit of time, as in "Cost ($/day)", is the cost of saving one.
    return Heading("slope" if unit and role in ("cost", "crash cost") else role, rank, name, unit)


def _without_last_unit(name: str, words: list[str]) -> tuple[str, str] | None:
    """Split "duration in days" or "lag_h" into a known name and a unit."""
    ways = []
    if last := _LAST_UNIT.fullmatch(name):
        ways += [(last[1], last[2]), (last[1].removesuffix("in"), last[2])]
    if words and len(words[-1]) == 1:
        ways.append((name[:-1], words[-1]))
    for stem, unit in ways:
        if _ROLES.get(stem, ("",))[0] in _WITH_UNITS and unit_named(unit):
            return stem, unit_named(unit)
    return None


def is_link_role(role: str) -> bool:
    return "predecessor" in role or "successor" in role


def _unit_in(text: str) -> str:
    words = words_of(text)
    pairs = (" ".join(words[i : i + size]) for size in (2, 1) for i in range(len(words)))
    return next(filter(None, map(unit_named, pairs)), "")
