"""Writes the output folder."""

from collections.abc import Iterator
from pathlib import Path

from simgrad._files import csv_text, interrupts_held, json_text, write_files
from simgrad.traffic._output.outcome import Outcome
from simgrad.traffic._output.report import report_html
from simgrad.traffic._sumo.programs import plan_xml

TIMINGS_FORMAT = 1

_COLUMNS = (
    *("signal", "phase", "state", "kind", "before_s", "after_s"),
    *("cycle_before_s", "cycle_after_s", "offset_before_s", "offset_after_s"),
    *("why_unchanged", "format_version"),
)


def write_folder(outcome: Outcome, folder: Path) -> None:
    scenario, rules = outcome.scenario, outcome.rules
    # When today's plan is kept, the file repeats it, so that a script can always load it.
    plan = outcome.verdict.plan or scenario._renamed(
        {signal: scenario.plan[signal] for signal in rules.retimable}
    )
    rules.check(plan)
    with interrupts_held():
        texts = {
            "plan.add.xml": plan_xml(plan),
            "timings.csv": csv_text([_COLUMNS, *_timing_rows(outcome)]),
            "result.json": json_text(outcome.to_dict()),
            "report.html": report_html(outcome),
        }
        texts |= {f"scenario/{name}": text for name, text in scenario._generated_files().items()}
        write_files(folder, texts)


def _timing_rows(outcome: Outcome) -> Iterator[tuple[str | float, ...]]:
    for change in outcome.changes():
        before, after = change.before, change.after
        shared = (before.cycle, after.cycle, before.offset, after.offset, change.why_unchanged)
        phases = zip(before.phases, after.phases, outcome.rules.phases[change.signal], strict=True)
        rows: list[tuple[str | float, ...]] = [
            (i, old.state, rule.kind, old.duration, new.duration)
            for i, (old, new, rule) in enumerate(phases)
        ]
        for row in rows or [("",) * 5]:
            yield (change.signal, *row, *shared, TIMINGS_FORMAT)
