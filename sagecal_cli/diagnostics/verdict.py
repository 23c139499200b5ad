"""Judges a calibration in one sentence, and says what to try next.

The job's own warnings are passed on as they are. Two faults need more than the summary: a wrong
sky, whose free gains still fit much of the real one, shows in a residual well above the noise;
and a station that records only noise shows in gains near 0.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from sagecal_cli.core.events import listing
from sagecal_cli.diagnostics.ionosphere import IONOSPHERE_CODES
from sagecal_cli.diagnostics.powers import ROUNDING_SHARE, Powers, Profile
from sagecal_cli.diagnostics.rows import StationRow
from sagecal_cli.diagnostics.run import UNKNOWN_CODE, Json, Run, percent
from sagecal_cli.solvers.noise import MUCH_UNEXPLAINED

Level = Literal["good", "caution", "bad"]

#: The share of the signal's power left in the residual that is worth a look. The report
#: measures the noise on more samples than the job does, and so can be stricter.
_WORTH_A_LOOK = 0.02
#: Free gains absorb nearly all of a misplaced bright source. So once the residual is this many
#: times the noise, a much smaller share is worth a look.
_CLEAR_OF_NOISE, _LITTLE_UNEXPLAINED = 2.0, 0.002
#: With this much of the residual's power in outliers, they are no longer the tail of the noise.
_MANY_OUTLIERS = 0.3
_MOST_CLAUSES, _MOST_ADVICE = 2, 12
#: The verdict's level and clause for the job's warnings on a sky that does not match.
_SKY_FAULTS: dict[str, tuple[Level, str]] = {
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
}
#: Warnings that say nothing of the result's quality.
_HARMLESS = ("option-repeated", "option-unused", "held-out-did-not-stop")
#: An estimated loss of faint sky above this is more than advice.
_MOST_FAINT_SKY_SHARE = 0.6
#: The shortest baselines stand out if their residual is this many times that of the longer half.
_SHORT_EXCESS = 2.0
_LEAST_LENGTH_BINS = 6
_STATION_CODES = ("dead-stations", "silent-stations", "noisy-stations")
_STATION_FAULTS = {
    "no data": (
        ("has no usable data", "have no usable data"),
        "Check whether {} should be wholly flagged. Such a station has invalid gains, and its "
        "baselines stay out of the fit, so the other stations are not affected.",
    ),
    "no signal": (
        ("records no signal", "record no signal"),
        "Flag {} and calibrate again. The gains are near zero there, so correcting with them "
        "blows up the noise. On a remote station, it can also mean that the model is too compact.",
    ),
    "noisy": (
        ("has a far higher residual than the rest", "have far higher residuals than the rest"),
        "Look for interference or wrong weights on {}, flag what you find, and calibrate again.",
    ),
}


@dataclass(frozen=True)
class Verdict:
    """How a calibration went, in one sentence, and what to try next, most urgent first."""

    level: Level
    sentence: str
    advice: tuple[str, ...]


@dataclass(frozen=True)
class _Finding:
    """``clause`` is for the verdict's sentence and ``advice`` for its list; either may be empty."""

    level: Level
    clause: str
    advice: str = ""
    code: str = ""


def judge(
    run: Run, stations: list[StationRow], powers: Powers | None, by_length: Profile | None
) -> Verdict:
    """Return the verdict. ``powers`` and ``by_length`` are None if they were not measured."""
    of_bands = list(_band_warnings(run))
    if run.count("empty") == run.cell_count:
        advice = "Check the flags and the weights, and --uv-min and --uv-max."
        return Verdict("bad", "Nothing was calibrated: no sample is usable.", (advice,))
    findings = [item for item in of_bands if item.clause][:1]
    if powers and not findings:
        findings += _unexplained(run, powers)
        if findings:  # The job has said the same, with figures from fewer samples.
            of_bands = [item for item in of_bands if item.code != "residual-above-noise"]
    if powers and not any(row.fault == "noisy" for row in stations):
        findings += _outliers(powers)
    findings += _cells(run)
    fit_is_sound = not findings
    warnings = [*of_bands, *_job_warnings(run)]
    findings += _off_the_layer(run)
    findings += _stations(run, stations)
    findings += _short_baselines(by_length) if by_length else ()
    findings += warnings
    findings = sorted(dict.fromkeys(findings), key=lambda item: -get_args(Level).index(item.level))
    level = findings[0].level if findings else "good"
    clauses = list(dict.fromkeys(item.clause for item in findings if item.clause))[:_MOST_CLAUSES]
    steps = [item.advice for item in findings if item.advice]
    if len(steps) > _MOST_ADVICE:
        steps[_MOST_ADVICE:] = [f"The summary has {len(steps) - _MOST_ADVICE} more warnings."]
    sentence = "; also, ".join(clauses)
    if level == "good":
        sentence, steps = _success(run, powers), [*_next_steps(run, powers), *steps]
    elif not clauses:
        sentence = f"{_success(run, powers)}; but see {_counted(len(warnings), 'warning')} below"
    elif fit_is_sound:
        sentence += f"; otherwise {_success(run, powers)}"
    return Verdict(level, f"{sentence[0].upper()}{sentence[1:]}.", tuple(steps))


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def _success(run: Run, powers: Powers | None) -> str:
    outcome = "worked" if powers else "appears to have worked"
    residual = f"the residual is {percent(run.residual_share)} of the data"
    if powers and powers.is_noise_like:
        residual += ", at the level of the noise"
    elif powers and powers.residual > ROUNDING_SHARE * powers.data:
        residual += f" and {powers.residual_over_noise:.1f} times the noise"
    return f"the calibration {outcome}: {residual}"


def _next_steps(run: Run, powers: Powers | None) -> Iterator[str]:
    if not powers:
        yield (
            "The noise could not be measured, so this verdict cannot rule out a wrong sky. Check "
            "that no bright source remains in an image of the residual."
        )
    elif not powers.is_noise_like:
        yield "To go deeper, add fainter sources to the model, or shorten --interval."
    columns = [name for name in run.summary["columns"].values() if name]
    columns += ["the new Measurement Set"] * bool(run.summary["settings"].get("output_ms"))
    yield f"Image {' or '.join(columns)}." if columns else "Apply the gains to the data."
    warned = any(notice["code"] == "faint-sky-absorbed" for notice in run.summary["notices"])
    if not run.suppression and not warned:
        yield "If faint sources matter to you, run with --measure-suppression."


def _unexplained(run: Run, powers: Powers) -> Iterator[_Finding]:
    # Nothing is subtracted in a cell that failed, which is no fault of the sky.
    failed_share = run.count("failed") / (run.cell_count - run.count("empty"))
    share, ratio = powers.unexplained - failed_share, powers.residual_over_noise
    least = _LITTLE_UNEXPLAINED if ratio >= _CLEAR_OF_NOISE else _WORTH_A_LOOK
    if powers.is_noise_like or share < least:
        return
    much = share >= MUCH_UNEXPLAINED
    fault = "looks wrong, or lacks much of the sky" if much else "may be wrong or incomplete"
    yield _Finding(
        "bad" if much else "caution",
        f"the sky model {fault}: the residual is "
        f"{ratio:.1f} times the noise, and holds {powers.unexplained:.1%} of the signal's power",
        "Check that the catalogue is for this field and frequency, and add any sources that stand "
        "out in the image after. If you meant to subtract only part of the sky, such a residual "
        "is to be expected.",
    )
    yield _Finding(
        "bad" if much else "caution",
        "",
        "If the catalogue is right, the gains may change within a cell: try a shorter --interval "
        "or fewer --channels.",
    )


def _outliers(powers: Powers) -> Iterator[_Finding]:
    # Sky that is left over has long tails too, and so have the rounding errors of noiseless data.
    is_noise = powers.is_noise_like and powers.residual > ROUNDING_SHARE * powers.data
    if is_noise and powers.outlier_share > _MANY_OUTLIERS:
        yield _Finding(
            "caution",
            f"outliers hold {powers.outlier_share:.0%} of the residual's power",
            "Flag the interference, or correct the weights, before you image. Outliers also raise "
            "the measured noise, which can hide a wrong sky from this verdict.",
        )


def _short_baselines(profile: Profile) -> Iterator[_Finding]:
    """Notice diffuse emission, which no catalogue holds and only short baselines see."""
    rms = profile.after / profile.noise if np.isfinite(profile.noise).any() else profile.after
    length, rms = profile.at[np.isfinite(rms)], rms[np.isfinite(rms)]
    if len(rms) < _LEAST_LENGTH_BINS:
        return
    clear = int(np.argmin(rms > _SHORT_EXCESS * np.median(rms[len(rms) // 2 :])))
    if clear > 1:
        cut = float(f"{length[clear]:.1g}")
        yield _Finding(
            "good",
            "",
            "The residual rises toward the shortest baselines, which see emission that the model "
            f"lacks. Keep them out of the fit with --uv-min {cut:g}.",
        )


def _cells(run: Run) -> Iterator[_Finding]:
    for number, step in enumerate(run.steps, 1):
        total = _counted(step.cell_count, "cell") + f" of step {number}" * (len(run.steps) > 1)
        if count := step.count("failed", "worse"):
            yield _Finding("bad", f"{count} of {total} could not be solved or came out worse")
        if count := step.count("unconverged"):
            yield _Finding("caution", f"{count} of {total} did not converge")


def _stations(run: Run, stations: list[StationRow]) -> Iterator[_Finding]:
    for fault, ((one, several), advice) in _STATION_FAULTS.items():
        if rows := [row for row in stations if row.fault == fault]:
            names = [row.name for row in rows]
            clause = f"stations {listing(names, 3)} {several}"
            clause = clause if len(names) > 1 else f"station {names[0]} {one}"
            if min(row.fault_count for row in rows) < len(run.bands):
                clause += " in some observations"
            yield _Finding("caution", clause, advice.format(listing(names)))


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
    """Yield the observations' warnings, each kind once, except those that `_stations` covers."""
    alike: dict[tuple[str, str | None], list[tuple[str, str]]] = {}
    for band in run.bands:
        for notice in band["notices"]:
            code, text = notice["code"], notice["text"]
            if code not in _STATION_CODES:
                kind = code, text if code == UNKNOWN_CODE else notice["values"].get("status")
                alike.setdefault(kind, []).append((run.label(band), text))
    for (code, _), ((place, text), *others) in alike.items():
        level, clause = _SKY_FAULTS.get(code, ("caution", ""))
        if len(run.bands) > 1:
            place += f" and {len(others)} more" if others else ""
            clause = clause and f"in {place}, {clause}"
            text = f"{place}: {text}"
        yield _Finding(level, clause, text, code)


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
    if notice["values"].get("share", 0) > _MOST_FAINT_SKY_SHARE:
        return _Finding("caution", "the gains may absorb most of the faint sky", text)
    # Unmeasured, a smaller loss is a property of the set-up, which many a good run shares.
    return _Finding("good", "", text)
