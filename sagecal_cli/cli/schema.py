"""``sagecal-cli schema``."""

import json

import click

from sagecal_cli.cli.command import command
from sagecal_cli.cli.console import Console
from sagecal_cli.cli.pipelines import cwl_tool, stimela_cab
from sagecal_cli.core.summary_schema import SUMMARY_SCHEMA

_DOCUMENTS = {"cwl": cwl_tool, "stimela": stimela_cab, "summary": lambda: SUMMARY_SCHEMA}
_EXAMPLES = """
    sagecal-cli schema cwl > calibrate.cwl
    sagecal-cli schema stimela > sagecal-cli.yml
    sagecal-cli schema summary > summary.schema.json
"""


@command("schema", examples=_EXAMPLES)
@click.argument("kind", type=click.Choice(list(_DOCUMENTS)))
def schema(console: Console, kind: str) -> None:
    """Print calibrate's CWL tool, its Stimela cab, or the JSON Schema of its summary."""
    console.result(json.dumps(_DOCUMENTS[kind](), indent=2))
