"""From the steps of a parset to native commands. Nothing is written here.

DP3 hands the visibilities from step to step in memory. Here each step that changes them writes
the output column, which the next step then reads. Solves that hand on their model become one
chain, and ``applycal`` steps in a row become one command.
"""

import itertools
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from typing import Any, NoReturn

from sagecal_cli.cli.dp3 import model as models
from sagecal_cli.cli.dp3 import solve
from sagecal_cli.cli.dp3.data import MsIn, MsOut, read_input, read_output
from sagecal_cli.cli.dp3.gains import Correction, GainFiles, merged, read_corrections
from sagecal_cli.cli.dp3.keys import account_for_keys
from sagecal_cli.cli.dp3.model import Model
from sagecal_cli.cli.dp3.native import NativeCommand, Scratch
from sagecal_cli.cli.dp3.parset import Keys, Parset
from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import Listener, info, warning

_SOLVES = ("ddecal", "gaincal")
_TYPES = {name: name for name in (*_SOLVES, "applycal", "predict", "h5parmpredict", "null")}
_TYPES |= {"calibrate": "gaincal", "correct": "applycal"}
_TYPES |= dict.fromkeys(("averager", "average", "squash"), "averager")
_TYPES |= dict.fromkeys(("bdaaverager", "bdaaverage"), "bdaaverager")
_TYPES |= dict.fromkeys(("counter", "count"), "counter")
_WRITE_THE_INPUT = "Give msout=. with a msout.datacolumn, and no null step"
_PASSED_OVER = {
    "counter": "It only prints the flags' statistics, as sagecal-cli inspect does.",
    "bdaaverager": "It only saves DP3 time. The gains are fitted to the data as they are.",
}


def translate(parset: Parset, listener: Listener) -> list[NativeCommand]:
    """Return the commands that do the job, or raise InputError for what has no equivalent."""
    general = Keys(parset)
    types = _step_types(general)
    data = read_input(general)
    last = list(types.values())[-1]
    output = MsOut() if last == "null" else read_output(general, data, listener)
    job = _Job(general, data, output, listener)
    for name, kind in types.items():
        job.add_step(general.under(name), kind)
    commands = job.finish()
    account_for_keys(parset, types, listener)
    return commands


def _step_types(general: Keys) -> dict[str, str]:
    """A step's type is by default its name, without any digits at the end."""
    types: dict[str, str] = {}
    for name in general.items("steps"):
        step = general.under(name)
        kind = step.text("type", re.sub(r"\d+$", "", name)).lower()
        if kind not in _TYPES:
            general.refuse(
                f"{name}.type" if "type" in step else "steps",
                f'step {name} is of type "{kind}", which has no equivalent here',
                "The types are ddecal, gaincal, applycal, predict and h5parmpredict. "
                "Run any other with DP3",
            )
        if name in types or "null" in types.values():
            general.refuse("steps", f"{name} is repeated, or follows null", "Remove it")
        types[name] = _TYPES[kind]
    if not set(types.values()) - {"null", "averager", *_PASSED_OVER}:
        general.refuse("steps", "nothing is solved, predicted or applied", "Give steps=[NAME,...]")
    return types


@dataclass
class _Chain:
    """Solves of one model. ``kept`` has the steps under whose names DP3 still holds that model."""

    model: Model
    column: str
    known: list[str]
    steps: list[dict[str, Any]] = field(default_factory=list)
    outputs: dict[str, Any] = field(default_factory=dict)
    kept: list[str] = field(default_factory=list)


@dataclass
class _Job:
    """The translation so far.

    ``column`` holds the data as the steps have left them, but for the ``corrections`` that are
    still to be made. ``is_lost`` says that they were changed with no output to write them to.
    ``chain`` is the solve that a further step may yet join.
    """

    general: Keys
    data: MsIn
    output: MsOut
    listener: Listener
    commands: list[NativeCommand] = field(default_factory=list)
    corrections: list[Correction] = field(default_factory=list)
    chain: _Chain | None = None
    is_changed: bool = False
    is_lost: bool = False
    is_bda: bool = False
    averaging: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.column, self.files = self.data.column, GainFiles(self.data, self.commands.append)
        self.selection = solve.baselines(self.general.under("msin"))
        self._chain_numbers = itertools.count(1)

    def add_step(self, step: Keys, kind: str) -> None:
        if kind in _PASSED_OVER:
            text = f"Step {step.name} is left out. {_PASSED_OVER[kind]}"
            self.listener(info("dp3-step-unused", text, step=step.name))
            self.is_bda |= kind == "bdaaverager"
        elif self.averaging:
            self._refuse(step, "follows an averager", "Average last, or in a run of its own")
        elif kind == "averager":
            self._average(step)
        elif kind == "applycal":
            self._end_chain()
            self.corrections += read_corrections(step, self.data, of_model=False)
        elif kind == "ddecal":
            self._ddecal(step)
        elif kind == "gaincal":
            self._gaincal(step)
        elif kind != "null":
            read = models.one_direction if kind == "predict" else models.h5parmpredict_model
            self._predict(step, read(step, self.data), step.text("operation", "replace"))

    def finish(self) -> list[NativeCommand]:
        output, chain = self.output, self.chain
        is_copied = output.new_ms or output.column not in (None, self.column)
        if is_copied and chain and chain.steps and not chain.outputs:
            chain.outputs = self._destination(self.general, "residual_column") | {"keep": ["*"]}
        self._end_chain()
        if output.column or output.new_ms:
            self._correct()
        if not self.commands:
            self.general.refuse("steps", "the result goes nowhere", "Remove the null step")
        if self.is_bda and (self.is_changed or output.new_ms):
            problem = "baseline-averaged data cannot be written"
            self.general.refuse("steps", problem, "Remove the bdaaverager, or end with a null step")
        if self.selection and self.is_changed:
            problem = "the output cannot be limited to some baselines"
            self.general.refuse("msin.baseline", problem, "Remove it, or only solve")
        if self.selection:
            text = (
                "msin.baseline: a station that is left out is saved with invalid gains, where DP3 "
                "omits it. So an applycal flags its data, even with missingantennabehavior=unit."
            )
            self.listener(warning("dp3-stations-kept", text, baselines=self.selection))
        self._check_files()
        self.commands[-1].options |= self.averaging
        return self.commands

    def _refuse(self, step: Keys, problem: str, remedy: str) -> NoReturn:
        self.general.refuse("steps", f"step {step.name} {problem}", remedy)

    def _add(self, command: str, options: dict[str, Any], steps: Sequence[Any] = ()) -> None:
        shared = self.data.options | {"threads": self.general.count("numthreads") or None}
        if options.get("data_column") == "DATA":
            del options["data_column"]
        self.commands.append(NativeCommand(command, self.data.paths, options | shared, list(steps)))

    def _destination(self, step: Keys, option: str) -> dict[str, Any]:
        """Return the options that send a step's result to the output. ``option`` names a column."""
        self._check_not_final(step)
        self.is_changed = True
        if self.output.new_ms and option == "output_column" and self.data.weights != "weight":
            problem = "only a solve can take other weights into a new Measurement Set"
            self.general.refuse("msin.weightcolumn", problem, "Remove this key, or give msout=.")
        if self.output.new_ms:
            return {"output_ms": self.output.new_ms, "compress": self.output.is_compressed}
        if not self.output.column:
            self._refuse(step, "changes data that are not written", _WRITE_THE_INPUT)
        self.column = self.output.column
        return {option: self.column}

    def _check_not_final(self, step: Keys) -> None:
        if self.is_lost or (self.is_changed and self.output.new_ms):
            self._refuse(step, "needs changed data that are not in the input", _WRITE_THE_INPUT)

    def _predict(self, step: Keys, model: Model, operation: str) -> None:
        if operation not in ("replace", "add", "subtract"):
            step.refuse("operation", "this is not known", "Give replace, add or subtract")
        self._end_chain()
        self._correct()
        self._check_columns(step, model)
        options = model.options | self.files.product(model.corrections)
        if operation != "replace":
            options |= {"operation": operation, "data_column": self.column}
        self._add("predict", options | self._destination(step, "output_column"))

    def _correct(self) -> None:
        """Apply the pending corrections, as many at once as share a direction and a sense."""
        groups: list[list[Correction]] = []
        for each in self.corrections:
            group = [*groups[-1], each] if groups else []
            directions = {other.direction for other in group} - {""}
            if len({other.inverts for other in group}) == 1 and len(directions) < 2:
                groups[-1] = group
            else:
                groups.append([each])
        for group in groups:
            options = self.files.product(group) | {
                "correct": max(each.direction for each in group),
                "corrupt": not group[0].inverts,
                "flag_invalid": True,
                "data_column": self.column,
            }
            self._add("apply", options | self._destination(group[0].keys, "output_column"))
        self.corrections = []

    def _ddecal(self, step: Keys) -> None:
        keeps = step.switch("keepmodel")
        if step.items("reusemodel"):
            chain, names = self._reused(step)
        elif step.switch("onlypredict") and not keeps:
            return self._predict(step, models.ddecal_model(step, self.data), "replace")
        else:
            chain = self._start_chain(step, models.ddecal_model(step, self.data))
            names = chain.model.names
        chain.kept = [*chain.kept, step.name] if keeps else []
        if step.switch("onlypredict"):
            if chain.steps:
                step.refuse("onlypredict", "this cannot follow a solve", "Use h5parmpredict")
            return None
        self._add_solve(step, solve.ddecal_solve(step, names, self.data, self.files, self.listener))
        if step.switch("subtract") and (self.output.column or self.output.new_ms):
            chain.outputs = self._destination(step, "residual_column")
        elif step.switch("subtract"):
            chain.outputs, self.is_lost = {"residual_column": "none"}, True
        return None

    def _gaincal(self, step: Keys) -> None:
        chain = self._start_chain(step, models.gaincal_model(step, self.data))
        self._add_solve(step, solve.gaincal_solve(step))
        if step.switch("applysolution"):
            if chain.known:
                problem = "this cannot be combined with applycal on the model"
                step.refuse("applysolution", problem, "Apply the gains in a run of their own")
            chain.outputs = self._destination(step, "corrected_column")
            chain.outputs |= {"correct": chain.model.names[0], "flag_invalid": True}

    def _average(self, step: Keys) -> None:
        if not self.output.new_ms:
            self._refuse(step, "averages", "Give msout the name of a new Measurement Set")
        time_s, width = step.number("timeresolution"), step.text("freqresolution", "0")
        self.averaging = {
            "average_time": f"{time_s:g}s" if time_s else step.count("timestep", 1),
            "average_channels": step.count("freqstep", 1)
            if width in ("", "0")
            else width + "Hz" * (not width.lower().endswith("hz")),
        }

    def _start_chain(self, step: Keys, model: Model) -> _Chain:
        self._check_not_final(step)
        self._end_chain()
        if self.output.column:
            self._correct()
        self._check_columns(step, model)
        # Data that are not written cannot be corrected, so those gains go on the model instead.
        if any(not each.inverts or each.direction for each in self.corrections) or (
            self.corrections and self.output.new_ms
        ):
            self._refuse(step, "needs corrected data that are not in the input", _WRITE_THE_INPUT)
        outer = [replace(each, inverts=False) for each in reversed(self.corrections)]
        known = self.files.known(merged(model.corrections) + merged(outer))
        self.chain = _Chain(model, self.column, known)
        return self.chain

    def _add_solve(self, step: Keys, options: dict[str, Any]) -> None:
        assert self.chain is not None
        if self.selection and options.get("baselines"):
            step.refuse("baseline", "msin.baseline is given too", "Give only one of them")
        # On the model, the corrections lie inside the gains that are solved for, not outside.
        is_scalar = options["mode"].startswith(("scalar", "tec"))
        most = 4 if is_scalar else 2 if options["mode"].startswith("diagonal") else 1
        if any(each.polarisation_count > most for each in self.corrections):
            problem = "solves for gains that do not commute with those of the applycal before it"
            self._refuse(step, problem, _WRITE_THE_INPUT)
        self.chain.steps.append(options | {"baselines": options.get("baselines") or self.selection})

    def _reused(self, step: Keys) -> tuple[_Chain, list[str]]:
        """Return the chain that a step joins, and the directions as DP3 then sorts them."""
        chain, patterns = self.chain, step.items("reusemodel")
        if not (chain and chain.kept and not chain.outputs):
            problem = "the step before hands on no model, or has changed the data"
            step.refuse("reusemodel", problem, "Give that step keepmodel=true and subtract=false")
        if step.items("modeldatacolumns") or step.text("sourcedb"):
            step.refuse("reusemodel", "this cannot be mixed with another model", "Give only one")
        first_patch = {name: name.split(",")[0] for name in chain.model.names}
        for patch in first_patch.values():
            if not any(fnmatchcase(f"{s}.{patch}", each) for s in chain.kept for each in patterns):
                problem = (
                    f"this leaves out {patch}, and a chain has all its directions in each step"
                )
                step.refuse("reusemodel", problem, f"Give [{chain.kept[0]}.*]")
        return chain, sorted(first_patch, key=first_patch.__getitem__)

    def _end_chain(self) -> None:
        chain, self.chain = self.chain, None
        if not (chain and chain.steps):
            return
        options = chain.model.options | {"data_column": chain.column, "known": chain.known}
        if len(chain.steps) == 1:
            options |= chain.steps.pop()
        else:
            options["config"] = Scratch(f"dp3-chain-{next(self._chain_numbers)}.toml")
        options |= {"noise": "gaussian", "weights": self.data.weights}
        options |= {"residual_column": "none", "corrected_column": "none"}
        self._add("calibrate", options | chain.outputs, chain.steps)

    def _check_columns(self, step: Keys, model: Model) -> None:
        if self.is_changed and self.column in model.options.get("model_column", ()):
            problem = f"takes its model from {self.column}, which an earlier step overwrites"
            self._refuse(step, problem, "Give msout.datacolumn another name")
        for name in model.options.get("model_column", ()):
            if name not in self.data.columns:
                problem = f"takes its model from {name}, which {self.data.paths[0]} does not have"
                self._refuse(step, problem, "Predict it first, in a run of its own")

    def _check_files(self) -> None:
        """DP3 reads all its gains before it writes any, so no step can see those of another."""
        solves = [
            options
            for native in self.commands
            if native.command == "calibrate"
            for options in native.steps or [native.options]
        ]
        written = [os.path.realpath(options["solutions"]) for options in solves]
        for path in written:
            if written.count(path) > 1 or path in self.files.applied:
                raise InputError(
                    f"{path}: one step writes this file, and another writes or applies it.\n"
                    "Give each solve a file of its own, and apply it in a later run."
                )
