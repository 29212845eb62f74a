"""Writes the output folder."""

from collections.abc import Collection
from pathlib import Path

from simgrad._base.errors import InputError
from simgrad._base.files import (
    RESULT,
    check_outputs,
    interrupts_held,
    is_file,
    read_json,
    write_result,
)
from simgrad.traffic._city.fitted_set import fitted_name, fitted_set
from simgrad.traffic._counts.observations import Observations
from simgrad.traffic._demand.setting import Setting
from simgrad.traffic._demand.writing import file_names, scenario_files
from simgrad.traffic._fit_report.findings import GOOD_SHARE, Findings, input_files
from simgrad.traffic._fit_report.report import report_html

KIND = "demand"
_SCENARIO, _REPORT = "fitted.sumocfg", "report.html"


def check_folder(setting: Setting, observations: Observations, folder: Path) -> None:
    """Fail before the fit if its results could not be written there, or would cost a file."""
    # However many demands the fit gives, each earlier one is replaced or removed.
    routes = (path.name for path in folder.glob("fitted-[0-9]*.rou.xml"))
    names = [*file_names(setting, 1), _REPORT, *_surplus(folder, [_SCENARIO]), *routes]
    check_outputs(folder, names, kind=KIND, inputs=input_files(setting, observations))


def keeps_earlier_fit(interrupted: bool, geh_share: float, folder: Path) -> bool:
    """A fit that was stopped while it was still poor must not replace an earlier one."""
    return interrupted and geh_share < GOOD_SHARE and _earlier_demands(folder) > 0


def write_folder(found: Findings, result: str, folder: Path) -> None:
    """`result` is the text of result.json."""
    if keeps_earlier_fit(found.outcome.interrupted, found.scores[0].geh_share, folder):
        return
    with interrupts_held():
        scenario = scenario_files(found.outcome.setting, found.outcome.demands, folder)
        texts = {**scenario, RESULT: result, _REPORT: report_html(found)}
        surplus = _surplus(folder, scenario)
        write_result(folder, texts, kind=KIND, inputs=found.inputs, obsolete=surplus)


def written_text(demands: int, folder: Path) -> str:
    others = f", {demands - 1} more demand{'s' * (demands > 2)}" * (demands > 1)
    return f"Wrote {_SCENARIO}{others}, {RESULT} and {_REPORT} in {folder}."


def _surplus(folder: Path, written: Collection[str]) -> list[str]:
    """Return an earlier fit's files that `signals optimize` would take for the new one's."""
    earlier = [fitted_name(place) for place in range(_earlier_demands(folder))]
    found = [path for path in fitted_set(folder) if path.name not in written]
    if strange := [path for path in found if path.stem not in earlier]:
        raise InputError(
            f"{strange[0]}: this is not from an earlier `simgrad demand`, but would pass for one "
            "of the fitted demands.\nChoose another folder for the results, or move it."
        )
    names = (path.stem + suffix for path in found for suffix in (".sumocfg", ".rou.xml"))
    return [name for name in names if is_file(folder / name)]


def _earlier_demands(folder: Path) -> int:
    try:
        stored = read_json(folder / RESULT, is_input=False) if is_file(folder / RESULT) else {}
        return len(stored["demands"]) if stored["kind"] == KIND else 0
    except (InputError, KeyError, TypeError):
        return 0
