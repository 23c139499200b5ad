"""The keys that say what is predicted: the catalogue, its patches, the beam and the smearing."""

from dataclasses import dataclass, field
from typing import Any

from sagecal_cli.cli.dp3.data import MsIn
from sagecal_cli.cli.dp3.gains import Correction, read_corrections
from sagecal_cli.cli.dp3.parset import Keys
from sagecal_cli.core.errors import InputError
from sagecal_cli.core.limits import MAX_DIRECTIONS
from sagecal_cli.gains.lookup import EVERY_DIRECTION
from sagecal_cli.io.catalogues.read import read_sky
from sagecal_cli.sky.model import Sky, stokes_present
from sagecal_cli.sky.patches import join_patches

_BEAMS = {"default": "full", "full": "full", "element": "element", "none": None}
_BEAMS |= {"array_factor": "array", "arrayfactor": "array"}


@dataclass(frozen=True)
class Model:
    """A step's directions. ``names`` are in the order to which DP3's lists of values refer."""

    options: dict[str, Any]
    names: list[str]
    corrections: list[Correction] = field(default_factory=list)


def ddecal_model(step: Keys, data: MsIn) -> Model:
    """The model columns come first. Without ``directions`` the patches follow, sorted by name."""
    columns = step.items("modeldatacolumns")
    if not columns and step.switch("usemodelcolumn"):
        columns = [Keys(step.parset).text("msin.modelcolumn", "MODEL_DATA")]
    if columns and not step.text("sourcedb") and not step.items("directions"):
        return Model({"model_column": columns}, columns)
    sky = _catalogue(step)
    lists = [",".join(patches) for patches in step.lists("directions")]
    model = _from_catalogue(step, "directions", sky, lists or sorted(_names(sky)), data)
    for correction in model.corrections:
        if columns or correction.direction:
            correction.keys.refuse(
                "parmdb",
                "each direction takes its own gains here, model columns too",
                "Remove applycal.direction, and corrupt any model column beforehand",
            )
    return Model(
        model.options | {"model_column": columns}, columns + model.names, model.corrections
    )


def gaincal_model(step: Keys, data: MsIn) -> Model:
    if not step.switch("usemodelcolumn"):
        return one_direction(step, data, EVERY_DIRECTION)
    column = Keys(step.parset).text("msin.modelcolumn") or step.text("modelcolumn", "MODEL_DATA")
    return Model({"model_column": [column]}, [column])


def one_direction(step: Keys, data: MsIn, name: str = "") -> Model:
    """Return the ``sources`` as one direction, which is called as the gains on it call it."""
    sky, members = _catalogue(step), ",".join(step.items("sources"))
    corrections = read_corrections(step.under("applycal"), data, of_model=True)
    wanted = {each.direction or members for each in corrections if each.directions}
    if len(wanted) > 1 or wanted == {""}:
        problem = "the gains have several directions"
        step.refuse("applycal.direction", problem, "Name one, and the same in every sub-step")
    lone = [each.all_directions[0] for each in corrections if each.all_directions]
    name = next(iter(wanted or ([name] if name else lone)), "")
    if not (name or members) and len(sky.directions) <= MAX_DIRECTIONS:
        return _from_catalogue(step, "sources", sky, _names(sky), data)
    is_named = name != members and (name or not members)
    lists = [f"{name or 'ALL'}={members or '*'}" if is_named else members]
    return _from_catalogue(step, "sources", sky, lists, data)


def h5parmpredict_model(step: Keys, data: MsIn) -> Model:
    """The directions are those of the gains, whose names list their patches."""
    step.required("applycal.parmdb", "the name of an H5parm")
    corrections = read_corrections(step.under("applycal"), data, of_model=True)
    own = [each for each in corrections if each.path == step.text("applycal.parmdb")]
    held = (own or corrections)[0].all_directions
    lists = [name.removeprefix("[").removesuffix("]") for name in step.items("directions")]
    for correction in corrections:
        if correction.direction:
            step.refuse("applycal.direction", "each direction takes its own gains", "Remove it")
    if unknown := [name for name in lists if name not in held]:
        step.refuse(
            "directions", f"the gains lack [{unknown[0]}]", "Name directions that they have"
        )
    if not held:
        step.refuse("applycal.parmdb", "these gains name no direction", "Use a predict step")
    key = "directions" if lists else "applycal.parmdb"
    return _from_catalogue(step, key, _catalogue(step), lists or held, data)


def _catalogue(step: Keys) -> Sky:
    """The notices about a catalogue are left to the job, which reads it again."""
    return read_sky(step.required("sourcedb", "the name of a catalogue, as text"))


def _names(sky: Sky) -> list[str]:
    return [direction.name for direction in sky.directions]


def _from_catalogue(step: Keys, key: str, sky: Sky, lists: list[str], data: MsIn) -> Model:
    """``lists`` are the values of ``--patches``, which come from ``key``."""
    is_plain = lists == _names(sky)
    try:
        names = lists if is_plain else _names(join_patches(sky, lists))
    except InputError as error:
        problem, _, remedy = str(error).partition(": ")[2].partition("\n")
        step.refuse(key, problem.removesuffix("."), remedy.removesuffix("."))
    corrections = read_corrections(step.under("applycal"), data, of_model=True)
    for correction in corrections:
        for name in names:
            correction.check_has(name)
    options = {"sky": step.text("sourcedb"), "patches": [] if is_plain else lists}
    if stokes_present(sky.sources)[:, 1:3].any() and not _beam(step):
        options["parallactic_angle"] = "off"  # DP3 never turns a dish's feeds.
    return Model(options | _smearing(step) | _beam(step), names, corrections)


def _smearing(step: Keys) -> dict[str, Any]:
    channel, time = step.switch("correctfreqsmearing"), step.switch("correcttimesmearing")
    if time and not channel:
        remedy = f"Give {step.prefix}correctfreqsmearing=true too"
        step.refuse("correcttimesmearing", "time smearing alone has no equivalent here", remedy)
    return {"smearing": "both" if time else "channel" if channel else "none"}


def _beam(step: Keys) -> dict[str, Any]:
    if not step.switch("usebeammodel"):
        return {}
    mode = step.text("beammode", "default").lower()
    if mode not in _BEAMS:
        step.refuse("beammode", "this is not known", "Give default, array_factor or element")
    if not step.switch("usechannelfreq", True):
        step.refuse("usechannelfreq", "the beam here follows each channel", "Remove this key")
    if step.text("elementmodel", "default").lower() not in ("default", "hamaker"):
        step.refuse("elementmodel", "only Hamaker's model is offered", "Remove this key")
    return {"beam": _BEAMS[mode], "applied_beam": _BEAMS[mode] and "ignore"}
