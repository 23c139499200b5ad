"""``sagecal-cli schema``: ``calibrate`` described for workflow engines, from its options.

They are written as JSON, which both engines read as YAML.
"""

import json
from typing import Any

import click

from sagecal_cli.cli.console import Console
from sagecal_cli.cli.main import command, describe
from sagecal_cli.core.summary_schema import SUMMARY_SCHEMA
from sagecal_cli.options.calibrate import CalibrateSettings
from sagecal_cli.options.schema import Option, options_of

_PURPOSE = "Direction-dependent calibration with the SAGE algorithm."
_MS_HELP = "The Measurement Set. Its output columns are written."
_MORE_HELP = "Further Measurement Sets, such as the other sub-bands."
_FILES_HELP = (
    "Files to put in the working directory, so that an option can name them: the model images of"
    " a WSClean -name, the files of a beam, or gains whose names have {ms}."
)
# An engine collects files by name, so these always have one.
_DEFAULT_FILES = {"solutions": "solutions.h5", "summary": "summary.json"}

_CWL_TYPES: dict[str, list[str]] = {
    "text": ["string", "int"],
    "integer": ["int"],
    "number": ["double"],
    "switch": ["boolean"],
    "input": ["File", "string"],
    "output": ["string"],
    "number or input": ["double", "File"],
    "number or text": ["double", "string"],
}
_STIMELA_TYPES = {
    "text": "Union[str, int]",
    "integer": "int",
    "number": "float",
    "switch": "bool",
    "input": "File",
    "output": "File",
    "number or input": "Union[str, float]",
    "number or text": "Union[str, float]",
}
_EXAMPLES = """
    sagecal-cli schema cwl > calibrate.cwl
    sagecal-cli schema stimela > sagecal-cli.yml
    sagecal-cli schema summary > summary.schema.json
"""


@command("schema", examples=_EXAMPLES)
@click.argument("kind", type=click.Choice(["cwl", "stimela", "summary"]))
def schema(console: Console, kind: str) -> None:
    """Print calibrate's CWL tool, its Stimela cab, or the JSON Schema of its summary."""
    documents = {"cwl": cwl_tool, "stimela": stimela_cab, "summary": lambda: SUMMARY_SCHEMA}
    console.result(json.dumps(documents[kind](), indent=2))


def _options() -> list[Option]:
    return [option for option in options_of(CalibrateSettings) if option.name != "dry_run"]


def cwl_tool() -> dict[str, Any]:
    """Return a CWL CommandLineTool. It has no JavaScript, which not every engine can run."""
    by_name = {"valueFrom": "$(self.basename)"}
    inputs: dict[str, Any] = {
        "ms": {"type": "Directory", "doc": _MS_HELP, "inputBinding": {"position": -1} | by_name},
        "more_ms": {
            "type": {"type": "array", "items": "Directory", "inputBinding": by_name},
            "doc": _MORE_HELP,
            "default": [],
            "inputBinding": {"position": 0},
        },
        "files": {"type": "File[]", "doc": _FILES_HELP, "default": []},
        "config": {"type": "File?", "inputBinding": {"position": 1, "prefix": "--config"}},
    }
    outputs = {
        "ms_out": _cwl_output("Directory", "$(inputs.ms.basename)"),
        "new_ms": _cwl_output("Directory?", "$(inputs.output_ms)"),
        # A job on several sets, windows or steps makes up the names of its results.
        "all_ms": _cwl_output("Directory[]", "*/"),
        "all_h5parms": _cwl_output("File[]", "*.h5"),
    }
    for option in _options():
        inputs[option.name] = _cwl_input(option)
        if option.kind.role == "output" and option.name != "output_ms":
            kind = "File" if option.name == "summary" else "File?"
            outputs[f"{option.name}_file"] = _cwl_output(kind, f"$(inputs.{option.name})")
    sets = [{"entry": f"$(inputs.{name})", "writable": True} for name in ("ms", "more_ms")]
    return {
        "cwlVersion": "v1.2",
        "class": "CommandLineTool",
        "id": "sagecal_cli_calibrate",
        "doc": _PURPOSE,
        "baseCommand": ["sagecal-cli", "calibrate"],
        "requirements": {"InitialWorkDirRequirement": {"listing": [*sets, "$(inputs.files)"]}},
        "inputs": inputs,
        "outputs": outputs,
    }


def _cwl_output(kind: str, pattern: str) -> dict[str, Any]:
    return {"type": kind, "outputBinding": {"glob": pattern}}


def _cwl_input(option: Option) -> dict[str, Any]:
    types: list[Any] = _CWL_TYPES[option.kind.role]
    binding = {"position": 1, "prefix": option.flag}
    if option.kind.choices:
        types = [{"type": "enum", "symbols": list(option.kind.choices)}]
    if option.repeatable:
        types = [{"type": "array", "items": types, "inputBinding": binding}]
        binding = {"position": 1}
    default = {"default": _DEFAULT_FILES[option.name]} if option.name in _DEFAULT_FILES else {}
    return {"type": ["null", *types], "doc": describe(option), "inputBinding": binding} | default


def stimela_cab() -> dict[str, Any]:
    """Return a file for Stimela 2 that defines the cab ``sagecal-cli``."""
    positional = {"writable": True, "policies": {"positional": True}}
    inputs: dict[str, Any] = {
        "ms": {"dtype": "MS", "required": True, "info": _MS_HELP} | positional,
        "more-ms": {"dtype": "List[MS]", "info": _MORE_HELP} | positional,
        "config": {"dtype": "File"},
    }
    outputs = {}
    for option in _options():
        dtype = "str" if option.kind.choices else _STIMELA_TYPES[option.kind.role]
        dtype = "MS" if option.name == "output_ms" else dtype
        parameter: dict[str, Any] = {
            "dtype": f"List[{dtype}]" if option.repeatable else dtype,
            "info": describe(option),
        }
        if option.kind.choices:
            parameter["choices"] = list(option.kind.choices)
        if option.kind.role == "output":
            outputs[option.flag[2:]] = parameter | {"required": False}
        else:
            inputs[option.flag[2:]] = parameter
    cab = {
        "info": _PURPOSE,
        "command": "sagecal-cli calibrate",
        "policies": {"prefix": "--", "repeat": "repeat"},
        "inputs": inputs,
        "outputs": outputs,
    }
    return {"cabs": {"sagecal-cli": cab}}
