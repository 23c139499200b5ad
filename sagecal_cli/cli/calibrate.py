"""``sagecal-cli calibrate`` and ``demo``, and the tables in which they show a summary."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from sagecal_cli.cli.console import Console
from sagecal_cli.cli.main import command
from sagecal_cli.cli.process import importing
from sagecal_cli.core.events import duration, format_bytes, listing, table
from sagecal_cli.options.calibrate import CalibrateSettings

_MOST_DIRECTIONS = 8
_EXAMPLES = """
    sagecal-cli calibrate obs.ms --sky sky.skymodel --interval 30 --report report.html
    sagecal-cli calibrate obs.ms --sky sky.skymodel --subtract CasA --output-ms clean.ms
    sagecal-cli calibrate sb*.ms --sky sky.skymodel --mode ionosphere --solutions night.h5
    sagecal-cli calibrate sb*.ms --sky sources.txt --directions 20 --solutions 'gains/{ms}.h5'
"""
_MAIN_OPTIONS = (
    "sky directions recipe mode interval channels uv_min subtract solutions output_ms report "
    "dry_run"
)


@command("calibrate", CalibrateSettings, _EXAMPLES, _MAIN_OPTIONS)
@click.argument("ms", nargs=-1, required=True, type=click.Path(readable=False))
def calibrate(console: Console, ms: tuple[str, ...], **options: Any) -> int:
    """Solve for the gains, subtract the sky, correct the data and save the gains.

    Each MS is a Measurement Set. The sky model is divided into directions, and each station gets
    one gain for each direction in each cell. A cell is one solution interval by one block of
    channels.

    By default the column RESIDUAL_DATA gets the data minus all directions. CORRECTED_DATA gets
    the data of the central direction, with its gains undone. DATA is not changed.
    """
    with importing():
        from sagecal_cli.workflows.calibrate import run_calibration

    summary = run_calibration(ms, console, options, for_table=True)
    if summary["status"] == "planned":
        console.result(plan_table(summary))
    else:
        console.closing(closing_table(summary))
    return summary["exit_status"]


@command("demo", examples="sagecal-cli demo my-demo\nsagecal-cli demo my-night --ionosphere")
@click.option(
    "--ionosphere", is_flag=True, help="Observe through an ionosphere, and solve for that."
)
@click.argument("folder", type=click.Path(path_type=Path, readable=False))
def demo(console: Console, folder: Path, ionosphere: bool) -> int:
    """Simulate a small observation in FOLDER, calibrate it, and show what was gained."""
    from sagecal_cli.workflows.demo import NOISE_JY
    from sagecal_cli.workflows.demo import demo as run

    result = run(folder, console, ionosphere=ionosphere)
    ways = "one gain per station", "gains by direction"
    if ionosphere:
        ways = "gains in intervals", "the ionosphere"
    rows = [
        ("Data", result.data_rms_jy),
        (f"Residual with {ways[0]}", result.compared_rms_jy),
        (f"Residual with {ways[1]}", result.residual_rms_jy),
        ("Noise that was put in", NOISE_JY),
    ]
    gained = table([["", "rms"], *([label, f"{rms:6.3f} Jy"] for label, rms in rows)])
    report = result.summary["settings"]["report"]
    ending = (
        f"Open {report} in a browser to see the images and the gains."
        if report
        else "For a report with images, install the extra: pip install 'sagecal-cli[plots]'"
    )
    console.closing(f"{closing_table(result.summary)}\n\n{gained}\n\n{ending}")
    return result.summary["exit_status"]


def plan_table(summary: dict[str, Any]) -> str:
    """Return what a job would do, and what it would take."""
    rows = [["Data", "Stations", "Directions", "Rows", "Channels", "Interval", "Cells", "Gains"]]
    for name, band in _of_every_step(summary):
        sizes = [band[f"{key}_count"] for key in ("station", "direction", "row", "channel")]
        interval = f"{band['interval_slots']} slots, {duration(band['interval_s'])}"
        cells = ["auto", "-"] if _is_auto(summary) else [interval, band["cell_count"]]
        rows.append([name, *sizes, *cells, band["solutions"]])
    allowed = format_bytes(summary["memory_allowed_bytes"])
    totals = [
        ["New set" if summary["settings"]["output_ms"] else "Columns", _columns(summary) or "none"],
        ["Threads", summary["threads"]],
        ["Memory", f"up to {format_bytes(summary['memory_bytes'])}, of {allowed} allowed"],
        ["Disk", f"{format_bytes(summary['disk_bytes'])} more"],
    ]
    return f"{table(rows)}\n\n{table(totals)}\n\nThis was a dry run: nothing was written."


def closing_table(summary: dict[str, Any]) -> str:
    """Return whether the job worked, with the figures to judge it by."""
    bands = summary["observations"]
    rows = [["Data", "Cells", "Sweeps", "Residual/data", "Residual/noise", "Gains"]]
    for name, band in _of_every_step(summary):
        counts = ", ".join(f"{n} {status}" for status, n in band["status_counts"].items() if n)
        noise = f"{band['residual_over_noise']:.2f}" if band["residual_over_noise"] else "-"
        span = " to ".join(map(str, dict.fromkeys(band["sweep_range"]))) or "-"
        rows.append([name, counts, span, _rms_ratio(band), noise, band["solutions"]])
    if any("suppression" in band for band in bands):
        rows[0].insert(-1, "Faint flux lost")
        for row, band in zip(rows[1:], bands, strict=True):
            row.insert(-1, f"{band['suppression']['share']:.1%}" if "suppression" in band else "-")
    facts = [[label, text] for label, text in _facts(summary) if text]
    tables = [table(rows), _direction_table(bands), _suppression_table(bands), table(facts)]
    return "\n\n".join([*filter(None, tables), _verdict(summary)])


def _of_every_step(summary: dict[str, Any]) -> list[tuple[str, dict[str, Any]]]:
    """Return each band with its name. In a chain there is one for each step."""
    steps = [*summary.get("earlier_steps", ()), summary]
    return [
        (_name(band, summary) + f" step {number}" * (len(steps) > 1), band)
        for number, step in enumerate(steps, 1)
        for band in step["observations"]
    ]


def _name(band: dict[str, Any], summary: dict[str, Any]) -> str:
    alone = sum(other["ms"] == band["ms"] for other in summary["observations"]) == 1
    return band["ms"] if alone else f"{band['ms']} field {band['field']} spw {band['spw']}"


def _is_auto(summary: dict[str, Any]) -> bool:
    return summary["settings"]["interval"] == "auto"


def _intervals(summary: dict[str, Any]) -> str:
    """Return the choice of ``--interval auto``, as the flags that would repeat it."""
    choices = []
    for band in summary["observations"] if _is_auto(summary) else ():
        counts = [(d["name"], d["subintervals"]) for d in band["directions"]]
        flags = [f"--subintervals {name}={count}" for name, count in counts if count > 1]
        choices.append(" ".join([f"--interval {band['interval_slots']}", *flags]))
    return (
        "differ between the data: see --summary" if len(set(choices)) > 1 else "".join(choices[:1])
    )


def _outliers(summary: dict[str, Any]) -> str:
    keys = ("reweighted_cells", "cell_count", "outliers")
    some, cells, outliers = (sum(band[key] for band in summary["observations"]) for key in keys)
    return f"{some} of {cells} cells, with {outliers} outliers" if some else ""


def _columns(summary: dict[str, Any]) -> str:
    if summary["settings"].get("output_ms"):
        paths, toward = (
            list(dict.fromkeys(band[key] for band in summary["observations"]))
            for key in ("output_ms", "corrected_direction")
        )
        content = f"corrected for {listing(toward)}" if any(toward) else "the residual"
        return f"{listing(paths, 3)} ({content})"
    residual, corrected = summary["columns"]["residual"], summary["columns"]["corrected"]
    if corrected:
        targets = dict.fromkeys(band["corrected_direction"] for band in summary["observations"])
        corrected += f" (corrected for {listing(list(targets))})"
    settings = summary["settings"]
    flags = settings["flag_outliers"] or settings["flag_invalid"]
    names = residual, corrected, settings["weight_column"], flags and "FLAG"
    return ", ".join(name for name in names if name)


def _rms_ratio(band: dict[str, Any]) -> str:
    ratio = band["residual_over_data"]
    return "-" if ratio is None else f"{100 * ratio:.3g}% rms"


def _median(values: Sequence[float]) -> float:
    import statistics  # Few runs need it, and it imports much.

    return statistics.median(values)


def _direction_table(bands: Sequence[dict[str, Any]]) -> str:
    """List the directions, or only the weakest if they are many."""
    entries = []
    for same in zip(*(band["directions"] for band in bands), strict=True):
        known = sorted(d["significance"] for d in same if d["significance"] is not None)
        typical = known[len(known) // 2] if known else math.inf
        coherences = [d["coherence"] for d in same if d.get("coherence") is not None]
        coherence = f"{_median(coherences):.3f}" if coherences else "-"
        entries.append((typical, same[0]["name"], sum(d["dropped_cells"] for d in same), coherence))
    title = "Direction"
    if len(entries) > _MOST_DIRECTIONS:
        title = f"Weakest of {len(entries)} directions"
        entries = sorted(entries)[: _MOST_DIRECTIONS // 2]
    rows = [[title, "Significance (1 is noise)", "Cells dropped", "Coherence (1 is sharp)"]]
    for value, name, dropped, coherence in entries:
        shown = "-" if value == math.inf else f"{value:.1f}" if value < 100 else f"{value:,.0f}"
        rows.append([name, shown, str(dropped), coherence])
    return table(rows if any("ionosphere" in band for band in bands) else [r[:-1] for r in rows])


def _suppression_table(bands: Sequence[dict[str, Any]]) -> str:
    """List the measured suppression by baseline length, as the mean over the bands."""
    shares: dict[tuple[float, float], list[float]] = {}
    for band in bands:
        for item in band.get("suppression", {}).get("by_baseline", ()):
            shares.setdefault((item["uv_min"], item["uv_max"]), []).append(item["share"])
    rows = [
        [f"{low:,.0f} to {high:,.0f}", _mean_share(own)]
        for (low, high), own in sorted(shares.items())
    ]
    overall = [band["suppression"]["share"] for band in bands if "suppression" in band]
    if not overall:
        return ""
    return table(
        [["Baselines (wavelengths)", "Faint flux lost"], *rows, ["All", _mean_share(overall)]]
    )


def _mean_share(shares: Sequence[float]) -> str:
    return f"{sum(shares) / len(shares):.1%}"


def _consensus(summary: dict[str, Any]) -> str:
    tied = [c["consensus"] for b in summary["observations"] for c in b["cells"] if "consensus" in c]
    misfits = [cell["misfit"] for cell in tied if cell["misfit"] is not None]
    if not misfits:
        return ""
    iterations = max(cell["iterations"] for cell in tied)
    return f"up to {iterations} iterations, misfit up to {max(misfits):.3g} (1 is smooth)"


def _ionosphere(summary: dict[str, Any]) -> list[tuple[str, str]]:
    bands = [band for _, band in _of_every_step(summary) if "ionosphere" in band]
    # Sub-bands that were solved as one list the same windows.
    by_time = {
        (window["start_mjd_s"], window["slow_rms"]): window["diffractive_scale_m"]
        for band in bands
        for window in band["ionosphere"]["windows"]
    }
    if not by_time:
        return []
    scales_km, text = sorted(each / 1e3 for each in by_time.values() if each), "none was found"
    if scales_km:
        text = f"diffractive scale {_median(scales_km):.3g} km at 150 MHz"
    if scales_km[1:]:
        text += f", from {scales_km[0]:.3g} to {scales_km[-1]:.3g} km"
    if 0 < len(scales_km) < len(by_time):
        text += f"; none was found in {len(by_time) - len(scales_km)} of {len(by_time)} windows"
    names = [
        name
        for notice in (notice for band in bands for notice in band["notices"])
        if "times_mjd_s" in notice["values"]
        for name in notice["values"]["times_mjd_s"]
    ]
    facts = [("Ionosphere", text), ("Off its model", listing(list(dict.fromkeys(names))))]
    if all(notice["code"] != "parts-not-saved" for notice in summary["notices"]):
        facts.append(("For WSClean", 'run "solutions screen" or "solutions convert" on the gains'))
    return facts


def _facts(summary: dict[str, Any]) -> list[tuple[str, str]]:
    bands = summary["observations"]

    def stations(key: str) -> str:
        # A band that is wholly flagged says nothing about any station.
        used = [band for band in bands if band["status_counts"]["empty"] < band["cell_count"]]
        names = list(dict.fromkeys(name for band in used for name in band[key]))
        return listing(names) if key == "absent_stations" else ",".join(names)

    def samples(key: str, remark: str) -> str:
        count = sum(band[key] for band in bands)
        return f"{count} {remark}" if count else ""

    bad = [
        f"{name} interval {cell['interval']} block {cell['block']}"
        for name, band in _of_every_step(summary)
        for cell in band["cells"]
        if cell["status"] in ("failed", "worse")
    ]
    stages = sorted(summary["stage_s"].items(), key=lambda item: -item[1])[:3]
    busiest = ", ".join(f"{stage} {duration(seconds)}" for stage, seconds in stages)
    return [
        ("Wrote", _columns(summary)),
        ("Intervals", _intervals(summary)),
        *_ionosphere(summary),
        ("Reweighted", _outliers(summary)),
        ("Consensus", _consensus(summary)),
        ("Dead stations", stations("dead_stations")),
        ("Not in the data", stations("absent_stations")),
        ("Gains near zero", stations("silent_stations")),
        ("Noisy stations", stations("noisy_stations")),
        ("Skipped samples", samples("non_finite_samples", "not finite")),
        ("Not subtracted", samples("unsubtracted_samples", "unflagged samples")),
        ("Not corrected", samples("uncorrected_samples", "samples, which lack a gain")),
        ("Bad cells", listing(bad, 3)),
        ("Time", f"{duration(summary['wall_s'])} ({busiest})"),
    ]


def _verdict(summary: dict[str, Any]) -> str:
    verdict, count = summary["verdict"], len(summary["warnings"])
    more = f" See the warning{'s' * (count > 1)} above." * (count > 0)
    return f"Verdict: {verdict['level']}. {verdict['sentence']}{more}"
