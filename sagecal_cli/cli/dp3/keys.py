"""What becomes of the keys that the translation has not read: each is noted or refused."""

import re
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

from sagecal_cli.cli.dp3.parset import Keys, Parset, truth, unquoted
from sagecal_cli.core.errors import InputError, did_you_mean
from sagecal_cli.core.events import Listener, info, listing, warning


class Fates(NamedTuple):
    """The keys of one type of step.

    ``translated`` ones may still go unread, as ``beammode`` does without ``usebeammodel``.
    ``tuning`` ones change how DP3 works, and not what it is asked for. A ``refused`` one is
    accepted only with the value given here, at which it does nothing.
    """

    translated: str = ""
    tuning: str = ""
    refused: Mapping[str, str] = {}

    def __or__(self, other: "Fates") -> "Fates":
        return Fates(
            f"{self.translated} {other.translated}",
            f"{self.tuning} {other.tuning}",
            {**self.refused, **other.refused},
        )


def _refused(value: str, names: str) -> dict[str, str]:
    return dict.fromkeys(names.split(), value)


_STEP = Fates("type")
_APPLYCAL = Fates(
    "type steps parmdb solset correction soltab direction invert missingantennabehavior "
    "updateweights",
    "timeslotsperparmupdate",
    {"usemodeldata": "false", "interpolation": "nearest"},
)
_SKY = Fates(
    "sourcedb usebeammodel beammode correctfreqsmearing correcttimesmearing usechannelfreq "
    "elementmodel",
    "onebeamperpatch beamproximitylimit beam_interval reusebeammodel usefastpredict "
    "parallelbaselines debuglevel",
    {"use_local_frame": "false", "coefficients_path": "", "outputmodelname": ""},
)
_SOLVE = Fates(
    "solint nchan uvlambdamin uvlambdamax uvmmin uvmmax usemodelcolumn",
    "maxiter tolerance detectstalling propagatesolutions",
    _refused("0", "ummin ummax vmmin vmmax wmmin wmmax ulambdamin ulambdamax")
    | _refused("0", "vlambdamin vlambdamax wlambdamin wlambdamax")
    | _refused("", "uvmrange umrange vmrange wmrange phasecenter")
    | _refused("", "uvlambdarange ulambdarange vlambdarange wlambdarange"),
)
_DDECAL = Fates(
    "directions modeldatacolumns reusemodel keepmodel onlypredict subtract h5parm mode "
    "solutions_per_direction coreconstraint antennaconstraint smoothnessconstraint "
    "smoothnessreffrequency smoothnessspectralexponent smoothnessrefdistance smoothnessrefantenna "
    "smoothness_dd_factors antenna_smoothness_factors antenna_averaging_factors phasereference "
    "rotationreference rotationdiagonalmode faradaydiagonalmode initialsolutions.h5parm "
    "initialsolutions.soltab initialsolutions.solset",
    "stepsize stepsigma solveralgorithm llssolver datause minvisratio propagateconvergedonly "
    "flagunconverged flagdivergedonly approximatetec maxapproxiter approxchunksize approxtolerance "
    "max_tec_delay_wraps faradaylimit model_weighted_constraints smoothness_kernel_truncation "
    "solverlbfgs.dof solverlbfgs.iter solverlbfgs.minibatches solverlbfgs.history lra.iterations "
    "lra.power_iterations usegpu keep_host_buffers grouppredict sagecalpredict usedualvisibilities "
    "initialsolutions.interpolation initialsolutions.missingantennabehavior "
    "initialsolutions.gaintype idg.buffersize",
    _refused("", "idg.images idg.regions modelnextsteps statfilename")
    | _refused("0", "solverlbfgs.min_solution solverlbfgs.max_solution")
    | _refused("false", "savefacets storebuffer"),
)
_GAINCAL = Fates(
    "caltype parmdb applysolution modelcolumn sources baseline",
    "minblperant timeslotsperparmupdate",
    _refused("", "blrange corrtype reusemodel") | {"applybeamtomodelcolumn": "false"},
)
#: The types of step. The input, the output and the general keys count as three more.
FATES = {
    "ddecal": _STEP | _SKY | _SOLVE | _DDECAL,
    "gaincal": _STEP | _SKY | _SOLVE | _GAINCAL,
    "predict": _STEP | _SKY | Fates("operation sources"),
    "h5parmpredict": _STEP | _SKY | Fates("operation directions"),
    "applycal": _APPLYCAL,
    "averager": _STEP
    | Fates(
        "timestep freqstep timeresolution freqresolution", "", _refused("0", "minpoints minperc")
    ),
    "bdaaverager": _STEP | Fates(tuning="timebase frequencybase maxinterval minchannels"),
    "counter": _STEP
    | Fates("path jsonfilename", "showfullyflagged warnperc", _refused("false", "save savetojson")),
    "null": _STEP,
    "msin": Fates(
        "name datacolumn modelcolumn weightcolumn baseline band starttime starttimeslot endtime "
        "ntimes nchan",
        "sort orderms",
        _refused("false", "missingdata autoweight forceautoweight")
        | {"filetype": "ms", "useflag": "true", "flagcolumn": "FLAG", "startchan": "0"}
        | {"extradatacolumns": ""},
    ),
    "msout": Fates(
        "name datacolumn overwrite storagemanager storagemanager.name",
        "tilesize tilenchan scalarflags antennacompression uvwcompression writefullresflag "
        "storagemanager.databitrate storagemanager.weightbitrate storagemanager.distribution "
        "storagemanager.disttruncation storagemanager.normalization storagemanager.predict_level "
        "storagemanager.deflate_level storagemanager.sisco_mode",
        {"weightcolumn": "WEIGHT_SPECTRUM", "flagcolumn": "FLAG", "chunkduration": "0"}
        | _refused("", "clusterdesc vdsdir"),
    ),
    "": Fates(
        "msin msout steps numthreads checkparset",
        "showprogress showcounts showtimings verbosity time_logging memory_logging",
    ),
}
_MOST_REFUSALS = 12


def account_for_keys(parset: Parset, types: Mapping[str, str], listener: Listener) -> None:
    """Refuse or note every key that is unread. ``types`` has the type of each step that runs.

    ``checkparset=1`` also refuses keys that have no effect, and ``-1`` lets unknown ones pass.
    """
    check = Keys(parset).text("checkparset", "0")
    prefixes = {"msin": "msin", "msout": "msout", **types}
    found: dict[str, list[str]] = defaultdict(list)
    for key in [key for key in parset.values if key not in parset.read]:
        step = max((p for p in prefixes if key.startswith(f"{p}.")), key=len, default="")
        if not step and "." in key and not _is_miscased(key, prefixes):
            found["other"].append(key)
            continue
        fates, name = _fates_of(prefixes.get(step, ""), key.removeprefix(f"{step}."))
        if name in fates.tuning.split():
            found["tuning"].append(key)
        elif name in fates.translated.split() or _is_of_idle_sub_step(key, step, fates, parset):
            found["idle"].append(key)
        elif name not in fates.refused and check == "-1":
            found["unknown"].append(key)
        elif name not in fates.refused:
            known = [*f"{fates.translated} {fates.tuning}".split(), *fates.refused]
            hint = did_you_mean(name, known) or " Keys and the names of steps are case-sensitive."
            found["refused"].append(f"{parset.spelled(key)}: this key is not known.{hint}")
        elif not _is_same(parset.values[key], fates.refused[name]):
            found["refused"].append(f"{parset.spelled(key)}: this has no equivalent here.")
    if truth(check):
        unread = found["idle"] + found["other"]
        found["refused"] += [f"{parset.spelled(k)}: unused, and checkparset is 1." for k in unread]
    if refused := found["refused"]:
        more = [f"And {len(refused) - _MOST_REFUSALS} more."] * (len(refused) > _MOST_REFUSALS)
        remedy = "Correct or remove these keys, or give the job to DP3."
        if any("is not known" in line for line in refused):
            remedy += " With checkparset=-1, a key that is not known only brings a warning."
        raise InputError("\n".join([*refused[:_MOST_REFUSALS], *more, remedy]))
    for notice, code, keys, reason in (
        (info, "dp3-keys-tuning", found["tuning"], "They only tune how DP3 does the job."),
        (info, "dp3-keys-idle", found["idle"], "With the other keys given they have no effect."),
        (warning, "dp3-keys-of-no-step", found["other"], "Their steps are not in steps=[...]."),
        (warning, "dp3-keys-unknown", found["unknown"], "They are not known."),
    ):
        if keys:
            listener(notice(code, f"Not used: {listing(keys, 24)}. {reason}", keys=keys))


def _is_of_idle_sub_step(key: str, step: str, fates: Fates, parset: Parset) -> bool:
    """Whether a key is of a sub-step of applycal that ``steps`` does not list."""
    holder = key.rpartition(".")[0]
    is_sub_step = fates is _APPLYCAL and holder not in (step, f"{step}.applycal")
    return is_sub_step and holder.rpartition(".")[2] not in _sub_steps(holder, parset)


def _sub_steps(sub_step: str, parset: Parset) -> list[str]:
    return Keys(parset).items(f"{sub_step.rpartition('.')[0]}.steps")


def _is_miscased(key: str, prefixes: Mapping[str, str]) -> bool:
    return any(key.lower().startswith(f"{prefix.lower()}.") for prefix in prefixes)


def _fates_of(kind: str, name: str) -> tuple[Fates, str]:
    """Return what a key is looked up in, and under which name: sub-steps have applycal's keys."""
    if kind == "applycal" or (
        "sourcedb" in FATES[kind].translated and name.startswith("applycal.")
    ):
        return _APPLYCAL, name.rpartition(".")[2]
    return FATES[kind], name


def _is_same(value: str, harmless: str) -> bool:
    value = unquoted(value)
    if harmless in ("true", "false"):
        return truth(value) == truth(harmless)
    if harmless == "0":
        return bool(re.fullmatch(r"0*\.?0*", value))
    return value == harmless or (not harmless and value.replace(" ", "") == "[]")
