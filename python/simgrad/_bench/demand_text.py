"""The result of the demand benchmark, for a terminal."""

from typing import Any

from simgrad._report.text import table

_COLUMNS = {
    "geh_share": ("GEH < 5", "{:.1%}"),
    "rmsn": ("rmsn", "{:.3f}"),
    "held_out_rmsn": ("held out", "{:.3f}"),
    "speed_rmsn": ("speeds", "{:.3f}"),
    "mean_delay_s": ("delay (s)", "{:.1f}"),
    "vehicles": ("vehicles", "{:,.0f}"),
    "seconds": ("seconds", "{:.1f}"),
    "runs": ("SUMO runs", "{:,}"),
}
_RATIOS = {
    "delay_vs_truth": "mean delay, over the truth's (target: 0.85 to 1.15)",
    "speed_rmsn_vs_route_sampler": "rmsn of speeds, over routeSampler's",
    "held_out_rmsn_vs_route_sampler": "held-out rmsn, over routeSampler's (target: 0.75 or less)",
    "gain_kept_fitted": "gain kept by a plan for the best demand (target: 0.85 or more)",
    "gain_kept_all_fitted": "gain kept by a plan for all the demands (target: 0.85 or more)",
    "rmsn_vs_spsa": "rmsn of counts, over SPSA's (target: 1 or less)",
    "rmsn_vs_weighted_spsa": "rmsn of counts, over weighted SPSA's",
}


def describe(result: dict[str, Any]) -> str:
    methods = result["methods"]
    keys = [key for key in _COLUMNS if methods["simgrad"][key] is not None]
    rows = [["", *(_COLUMNS[key][0] for key in keys)]]
    remarks = []
    for name, own in methods.items():
        if "error" in own:
            remarks.append(f"{name} failed: {own['error']}")
            continue
        rows.append([name, *(_text(own.get(key), _COLUMNS[key][1]) for key in keys)])
        if "seconds_to_match" in own:
            when = _text(own["seconds_to_match"], "after {:.1f} s") or "in none of its runs"
            remarks.append(f"{name} matched simgrad's rmsn {when}.")
    heading = "In SUMO on {scenario}, from {counts:,} counts and {speeds:,} speeds:"
    lines = [heading.format_map(result), table(rows), *remarks]
    if plans := result["plans"]:
        delays = (f"{name} {own['mean_delay_s']:.1f} s" for name, own in plans.items())
        lines.append(f"Delay of each plan under the true demand: {', '.join(delays)}.")
    if ratios := result["ratios"]:
        found = [(_text(own, "{:.2f}") or "unknown", _RATIOS[key]) for key, own in ratios.items()]
        lines += ["", "simgrad's ratios:", table(found)]
    return "\n".join(lines)


def _text(value: float | None, pattern: str) -> str:
    return "" if value is None else pattern.format(value)
