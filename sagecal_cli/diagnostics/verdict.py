"""Judges a calibration in one sentence, and says what to try next.

The verdict rests on the summary alone: on its figures, and on the codes and values of its
warnings. So the closing table, the summary and a report that is made later all have the same.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple, get_args

from sagecal_cli.core.events import Notice, listing
from sagecal_cli.diagnostics.faint_sky import MOST_FAINT_SKY_SHARE
from sagecal_cli.diagnostics.run import UNKNOWN_CODE, Json, Run, has_data, percent
from sagecal_cli.solvers.noise import MUCH_UNEXPLAINED, NOISE_LIKE, ROUNDING_SHARE

Level = Literal["good", "caution", "bad"]

RESIDUAL_CODE = "residual-above-noise"
#: What the verdict says of each cause.
CAUSES = {
    "interference": "the data hold interference that is not flagged",
    "short-baselines": "the short baselines see emission that the model lacks",
    "long-baselines": "the model is too coarse for the long baselines",
    "gains-change": "the gains change faster than the solutions can follow",
    "mode": "the mode is too simple for these gains",
    "silent-stations": "some stations record no signal",
    "baseline": "one baseline is faulty",
    "sky": "the sky model may be wrong or incomplete",
}
#: The warnings of ``--mode ionosphere``, which hold for all the sub-bands that were solved as one.
#: Each has the value "stations" or "directions".
IONOSPHERE_CODES = (
    *(f"ionosphere-stations-{fault}" for fault in ("invalid", "noisy", "freed")),
    *("ionosphere-directions-freed", "direction-flux-differs"),
)
#: A residual this far above the noise is bad if it holds this share of the signal's power.
_FAR_ABOVE_NOISE, _SOME_UNEXPLAINED = 3.0, 0.01
_MOST_CLAUSES, _MOST_ADVICE = 2, 12
#: The verdict's level and clause for the job's warnings that concern the fit as a whole.
_FAULTS: dict[str, tuple[Level, str]] = {
    "all-directions-dropped": (
        "bad",
        "the sky does not match the data: every direction is below the horizon or was dropped",
    ),
    "no-direction-detected": (
        "bad",
        "the sky does not match the data: no direction fits better than noise would",
    ),
    "sky-far-from-centre": (
        "caution",
        "the sky may not match the data: it lies far from the phase centre, and accounts for "
        "little of the power",
    ),
    "cells-interference": ("bad", "some cells hold only interference"),
    "cells-loud": ("caution", "some cells have a far higher residual than the rest"),
    "cells-undetermined": ("caution", "the data of some cells do not determine their gains"),
    "stations-silent-at-times": ("caution", "some stations record no signal at times"),
    "remote-stations-faint": ("caution", "the model does not suit the remote stations"),
    "directions-not-resolved": ("caution", "some directions cannot be told apart"),
    "directions-not-detected": ("caution", "some directions are not detected"),
    "flux-scale-shifted": ("caution", "the gains shift the flux scale"),
}
#: Warnings that say nothing of the result's quality.
_HARMLESS = ("option-repeated", "option-unused", "held-out-did-not-stop", "below-horizon")
_STATION_CODES = ("dead-stations", "silent-stations", "noisy-stations")
_STATION_FAULTS = {
    "no signal": ("records no signal", "record no signal"),
    "noisy": (
        "has a far higher residual than the rest",
        "have far higher residuals than the rest",
    ),
    "no data": ("has no usable data", "have no usable data"),
}


@dataclass(frozen=True)
class Verdict:
    """How a calibration went, in one sentence, and what to try next, most urgent first."""

    level: Level
    sentence: str
    advice: tuple[str, ...]


class _Finding(NamedTuple):
    """``clause`` is for the verdict's sentence and ``advice`` for its list; either may be empty."""

    level: Level
    clause: str
    advice: str = ""
    code: str = ""


def judge(run: Run) -> Verdict:
    """Return the verdict on a finished calibration."""
    if run.count("empty") == run.cell_count:
        advice = "Check the flags and the weights, and --uv-min and --uv-max."
        return Verdict("bad", "Nothing was calibrated: no sample is usable.", (advice,))
    warnings = [*_band_warnings(run), *_job_warnings(run)]
    of_fit = [w for w in warnings if w.code in (*_FAULTS, RESIDUAL_CODE)]
    # A cell that fails is the gravest news. One that converges slowly is mostly a symptom.
    for finding in _cells(run):
        of_fit.insert(0 if finding.level == "bad" else len(of_fit), finding)
    findings = [*of_fit, *_off_the_layer(run), *_stations(run), *warnings]
    findings = sorted(dict.fromkeys(findings), key=lambda item: _rank(item.level))
    level = findings[0].level if findings else "good"
    clauses = list(dict.fromkeys(item.clause for item in findings if item.clause))[:_MOST_CLAUSES]
    steps = [item.advice for item in findings if item.advice]
    if len(steps) > _MOST_ADVICE:
        steps[_MOST_ADVICE:] = [f"The summary has {len(steps) - _MOST_ADVICE} more warnings."]
    sentence = "; also, ".join(clauses)
    if level == "good":
        sentence, steps = _success(run), [*_next_steps(run), *steps]
    elif not clauses:
        count = sum(item.level != "good" for item in warnings)
        sentence = f"{_success(run)}; but it gave {_counted(count, 'warning')}"
    elif not of_fit:
        sentence += f"; otherwise {_success(run)}"
    return Verdict(level, f"{sentence[0].upper()}{sentence[1:]}.", tuple(steps))


def worst_first(notices: Iterable[Notice]) -> list[Notice]:
    """Return a band's notices in the order of their gravity."""

    def rank(notice: Notice) -> int:
        level = _meaning(notice.code, dict(notice.values))[0]
        return _rank(level if notice.level == "warning" else "good")

    return sorted(notices, key=rank)


def _rank(level: Level) -> int:
    return -get_args(Level).index(level)


def _meaning(code: str, values: Json) -> tuple[Level, str]:
    """Return the level of a band's warning, and any clause for the verdict's sentence."""
    if code == "bad-cells" and values["status"] != "unconverged":
        return "bad", ""
    if (
        code == "sky-far-from-centre"
        and (values.get("residual_over_noise") or 0) >= _FAR_ABOVE_NOISE
    ):
        return "bad", _FAULTS[code][1]
    if code != RESIDUAL_CODE:
        return _FAULTS.get(code, ("good" if code in _HARMLESS else "caution", ""))
    ratio, share = values.get("residual_over_noise"), values.get("share", 0)
    clause = CAUSES.get(values.get("cause", ""), CAUSES["sky"])
    if not ratio:
        return "caution", clause
    least = _SOME_UNEXPLAINED if ratio >= _FAR_ABOVE_NOISE else MUCH_UNEXPLAINED
    return "bad" if share >= least else "caution", (
        f"{clause}: the residual is {times(ratio)} the noise"
    )


def times(ratio: float) -> str:
    return f"{ratio:.{2 if ratio < 100 else 0}f} times"


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def _success(run: Run) -> str:
    ratio, residual = run.residual_over_noise, f"{percent(run.written_share)} of the data"
    if ratio and run.residual_share**2 > ROUNDING_SHARE:
        kept = not all(d["subtracted"] for d in run.bands[0]["directions"])
        residual += ", and without the kept directions" if kept else ","
        residual += (
            " at the level of the noise" if ratio < NOISE_LIKE else f" {times(ratio)} the noise"
        )
    outcome = "worked" if ratio else "appears to have worked"
    return f"the calibration {outcome}: the residual is {residual}"


def _next_steps(run: Run) -> Iterator[str]:
    if not run.residual_over_noise:
        yield (
            "The noise could not be measured, so this verdict cannot rule out a wrong sky. Check "
            "that no bright source remains in an image of the residual."
        )
    columns = [name for name in run.summary["columns"].values() if name]
    columns += ["the new Measurement Set"] * bool(run.summary["settings"].get("output_ms"))
    yield f"Image {' or '.join(columns)}." if columns else "Apply the gains to the data."
    for notice in run.summary["notices"]:
        if notice["level"] == "info" and notice["code"] == "faint-sky-absorbed":
            yield notice["text"]


def _cells(run: Run) -> Iterator[_Finding]:
    for number, step in enumerate(run.steps, 1):
        total = _counted(step.cell_count, "cell") + f" of step {number}" * (len(run.steps) > 1)
        if count := step.count("failed", "worse"):
            yield _Finding("bad", f"{count} of {total} could not be solved or came out worse")
        if count := step.count("unconverged"):
            yield _Finding("caution", f"{count} of {total} did not converge")


def _stations(run: Run) -> Iterator[_Finding]:
    """Name the faulty stations of all observations. The warnings advise."""
    kinds = "dead_stations", "silent_stations", "noisy_stations"
    if all(has_data(band) and not any(map(band.get, kinds)) for band in run.bands):
        return
    from sagecal_cli.diagnostics.rows import station_rows

    # The cause of a high residual may explain why some stations have more of it.
    causes = (n["values"] for b in run.bands for n in b["notices"] if n["code"] == RESIDUAL_CODE)
    explained = {(name, "noisy") for values in causes for name in values.get("stations", ())}
    stations = [row for row in station_rows(run, [], []) if (row.name, row.fault) not in explained]
    for fault, (one, several) in _STATION_FAULTS.items():
        if rows := [row for row in stations if row.fault == fault]:
            names = [row.name for row in rows]
            clause = f"stations {listing(names, 3)} {several}"
            clause = clause if len(names) > 1 else f"station {names[0]} {one}"
            if min(row.fault_count for row in rows) < len(run.bands):
                clause += " in some observations"
            yield _Finding("caution", clause)


def _off_the_layer(run: Run) -> Iterator[_Finding]:
    """Name in one clause all that ``--mode ionosphere`` has singled out. The warnings advise."""
    bands = [band for step in run.steps for band in step.bands]
    values = [n["values"] for b in bands for n in b["notices"] if n["code"] in IONOSPHERE_CODES]
    named = []
    for kind in ("stations", "directions"):
        if names := list(dict.fromkeys(name for own in values for name in own.get(kind, ()))):
            named.append(f"{kind if names[1:] else kind[:-1]} {listing(names, 3)}")
    if named:
        yield _Finding("caution", f"the model did not hold for {' and '.join(named)}")


def _band_warnings(run: Run) -> Iterator[_Finding]:
    """Yield the observations' warnings. Of each kind, the gravest stands for the others."""
    alike: dict[tuple[object, ...], list[tuple[Level, str, str, str]]] = {}
    for band in run.bands:
        for notice in (each for each in band["notices"] if each["level"] == "warning"):
            code, text, values = notice["code"], notice["text"], notice["values"]
            is_own = code == UNKNOWN_CODE or code in _STATION_CODES
            named = tuple(values.get("stations", ())) if code == RESIDUAL_CODE else ()
            kind = code, is_own and text, values.get("status"), values.get("cause"), named
            alike.setdefault(kind, []).append((*_meaning(code, values), run.label(band), text))
    for key, found in alike.items():
        level, clause, place, text = min(found, key=lambda item: _rank(item[0]))
        if len(run.bands) > 1:
            place += f" and {len(found) - 1} more" if found[1:] else ""
            clause = clause and f"in {place}, {clause}"
            text = f"{place}: {text}"
        yield _Finding(level, clause, text, str(key[0]))


def _job_warnings(run: Run) -> Iterator[_Finding]:
    """Yield the warnings on the whole job. The summary's list repeats the observations' own."""
    of_bands = {notice["code"] for band in run.bands for notice in band["notices"]} - {UNKNOWN_CODE}
    for notice in run.summary["notices"]:
        is_new = notice["code"] not in of_bands or "step" in notice["values"]
        if notice["level"] == "warning" and is_new:
            yield _job_warning(run, notice)


def _job_warning(run: Run, notice: Json) -> _Finding:
    text = notice["text"]
    if notice["code"] != "faint-sky-absorbed":
        return _Finding("good" if notice["code"] in _HARMLESS else "caution", "", text)
    if run.suppression:
        clause = f"the gains absorb {run.suppression_share:.0%} of the faint sky"
        return _Finding("caution", clause, text)
    if notice["values"].get("share", 0) > MOST_FAINT_SKY_SHARE:
        return _Finding("caution", "the gains may absorb most of the faint sky", text)
    return _Finding("good", "", text)
