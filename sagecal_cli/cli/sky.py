"""``sagecal-cli sky``."""

from typing import Any

import click

from sagecal_cli.cli.console import Console
from sagecal_cli.cli.main import command
from sagecal_cli.options.sky import SkyConvertSettings

_CONVERT_EXAMPLES = """
    sagecal-cli sky convert sky.lsm sky.skymodel --clusters sky.cluster
    sagecal-cli sky convert sky.skymodel sky.lsm
    sagecal-cli sky convert sky.skymodel facets.reg
"""
_CLUSTER_EXAMPLES = """
    sagecal-cli sky cluster wsclean-sources.txt sky.skymodel --directions 20
    sagecal-cli sky cluster sky.lsm sky.cluster --directions 100
    sagecal-cli sky cluster wsclean-sources.txt sky.skymodel --clusters facets.reg
"""


@command("convert", SkyConvertSettings, _CONVERT_EXAMPLES)
@click.argument("catalogue", type=click.Path(readable=False))
@click.argument("output", type=click.Path(readable=False))
def convert(console: Console, catalogue: str, output: str, **options: Any) -> None:
    """Write a catalogue in another format, warning of what that cannot hold."""
    from sagecal_cli.workflows.sky import convert_sky

    convert_sky(catalogue, output, listener=console, **options)


@command("cluster", SkyConvertSettings, _CLUSTER_EXAMPLES)
@click.argument("catalogue", type=click.Path(readable=False))
@click.argument("output", type=click.Path(readable=False))
def cluster(console: Console, catalogue: str, output: str, **options: Any) -> None:
    """Group a catalogue's sources into directions, and write them."""
    from sagecal_cli.workflows.sky import cluster_sky

    cluster_sky(catalogue, output, listener=console, **options)


sky = click.Group("sky", [convert, cluster], help="Convert and cluster catalogues.")
