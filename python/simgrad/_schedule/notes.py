"""What a schedule's result assumes, and where the file's own figures disagree with it."""

from collections.abc import Iterator
from dataclasses import replace

from simgrad._schedule.diagram import CriticalPath, PrecedenceDiagram
from simgrad._schedule.outline import are_alike
from simgrad._schedule.project import Project, Status


def model_notes(
    project: Project, distribution: str, spread: float, budget: float | None, cost: float | None
) -> Iterator[str]:
    yield "Resource limits are ignored: a task starts as soon as its links allow."
    if any(task.three_points for task in project.tasks):
        yield "A three-point estimate is a triangular distribution."
    if any(task.mean and not task.three_points for task in project.tasks):
        has_spread = distribution in ("lognormal", "triangular")
        width = f", with a deviation of {spread:.0%}" if has_spread else ""
        yield f"A single duration is taken as a mean, and is {distribution}{width}."
    can_shorten = [t for t in project.tasks if t.mean and (t.cost, cost) != (None, None)]
    if budget is not None and any(task.least is None for task in can_shorten):
        yield "A task with no crash duration can be shortened by half."


def progress_notes(project: Project, plan: CriticalPath) -> Iterator[str]:
    states = [task.state for task in project.tasks]
    if not any(states):
        return
    yield (
        f"Tasks finished: {states.count(Status.FINISHED):,}; in progress: "
        f"{states.count(Status.STARTED):,}. Only the work that is left varies, or can be "
        "shortened. Times count from the project's start."
    )
    if project.status_time is None and project.data_date is not None:
        yield (
            f"By the file's dates, none of the work that is left is done before "
            f"{project.data_date:.6g}. If today is later, give its time with --status-time."
        )
    elif project.status_time is None and min(states) < Status.FINISHED:
        late = PrecedenceDiagram(replace(project, status_time=plan.makespan)).critical_path()
        yield (
            f"The work that counts as left takes {late.makespan - plan.makespan:.6g} at mean "
            "durations, if no date or earlier lag holds it back. It is taken to be on plan. If it "
            "is not, give today's time with --status-time."
        )


def summary_notes(project: Project, plan: CriticalPath) -> Iterator[str]:
    """Compare the summaries' stated durations with their spans, which checks the links."""
    if project.status_time is not None or any(task.three_points for task in project.tasks):
        return
    parents = {entry.parent for entry in (*project.tasks, *project.summaries)}
    differing = []
    for place, summary in enumerate(project.summaries, len(project.tasks)):
        span = plan.finishes[place] - plan.starts[place]
        if place in parents and summary.mean > 0 and not are_alike(summary.mean, span):
            differing.append((summary, span))
    for summary, span in differing[:1]:
        yield (
            f'The summary "{summary.name or summary.id}" lasts {summary.mean:g} in the file, and '
            f"{span:g} by its subtasks and their links. Dates, calendars or resources may hold "
            f"tasks back there. Summaries that differ: {len(differing):,}."
        )
