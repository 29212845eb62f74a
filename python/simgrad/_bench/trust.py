"""Are gradients as good as they claim to be, and do searches win? On the models of the zoo."""

from collections.abc import Collection, Mapping
from dataclasses import replace

from simgrad._base.errors import InputError
from simgrad._bench import trust_gradients, trust_large, trust_searches
from simgrad._bench.study import BenchOptions, BenchResult, Row
from simgrad._bench.zoo import events, held_out, tuning
from simgrad._bench.zoo.case import Case

# Each part says which models it is for, and returns its size, its keys and its table.
PARTS = {
    "gradients": (trust_gradients.applies, trust_gradients.study),
    "searches": (trust_searches.races, trust_searches.against_cma),
    "optima": (trust_searches.has_event_optimum, trust_searches.optima),
    "large": (trust_large.applies, trust_large.study),
}
_TRIAL_MODELS = ("ponds", "tickets", "districts")


def study(
    options: BenchOptions, only: Collection[str] = (), added: Mapping[str, Case] | None = None
) -> BenchResult:
    """`only` names parts, sets of models and models. `added` are models beside our own."""
    parts, cases = chosen(only, added or {}, options.is_trial)
    result = BenchResult({"models": " ".join(cases)}, {})
    for name, part in options.parts(parts):
        size, keys, rows = PARTS[name][1](part, parts[name])
        result = replace(
            result,
            size={**result.size, **size},
            keys={**result.keys, **keys},
            tables={**result.tables, name: _aligned(rows)},
        )
    return result


def chosen(
    only: Collection[str], added: Mapping[str, Case], is_trial: bool = False
) -> tuple[dict[str, list[Case]], list[str]]:
    """Return the models of each part that has any, and the names of all those models."""
    sets = {"tuning": tuning.CASES, "events": events.CASES, "held_out": held_out.CASES}
    known = {name: case for cases in sets.values() for name, case in cases.items()}
    if taken := sorted({*PARTS, *sets, "zoo", *known} & set(added)):
        raise InputError(f'the benchmark already uses the name "{taken[0]}".\nRename that model.')
    known |= added
    groups: dict[str, Collection[str]] = {**sets, "zoo": added, **{name: [name] for name in known}}
    if unknown := [word for word in only if word not in PARTS and word not in groups]:
        raise InputError(
            f'--only: there is no part or model "{unknown[0]}".\n'
            f"Choose from {', '.join([*PARTS, *groups])}."
        )
    if "zoo" in only and not added:
        raise InputError("--only zoo names the models of a folder.\nGive it with --zoo DIR.")
    names = {name for word in only for name in groups.get(word, ())}
    names = names or {*(_TRIAL_MODELS if is_trial else known), *added}
    parts = {
        part: cases
        for part in [part for part in PARTS if part in only] or PARTS
        if (
            cases := [
                known[name] for name in known if name in names and PARTS[part][0](known[name])
            ]
        )
    }
    if not parts:
        raise InputError("--only: none of these models is in those parts.\nName fewer of either.")
    used = {case.name for cases in parts.values() for case in cases}
    return parts, [name for name in known if name in used]


def _aligned(rows: list[Row]) -> list[Row]:
    """Give all rows the same columns, as a summary lacks some."""
    columns = dict.fromkeys(key for row in rows for key in row)
    return [columns | row for row in rows]
