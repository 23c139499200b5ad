"""``sagecal-cli simulate``."""

from typing import Any

import click

from sagecal_cli.cli.console import Console
from sagecal_cli.cli.main import command
from sagecal_cli.core.events import table
from sagecal_cli.options.simulate import SimulateSettings

_EXAMPLES = """
    sagecal-cli simulate sim.ms --sky sky.skymodel
    sagecal-cli simulate cs1.ms --sky ateam.skymodel --array cs1 --duration 24h --integration 30s
    sagecal-cli simulate twin.ms --sky sky.skymodel --array obs.ms --true-column TRUE_DATA
"""
_MAIN_OPTIONS = (
    "sky array station_count duration integration frequency channel_count noise_rms seed"
)


@command("simulate", SimulateSettings, _EXAMPLES, _MAIN_OPTIONS)
@click.argument("ms", type=click.Path(readable=False))
def simulate(console: Console, ms: str, **options: Any) -> None:
    """Write a new Measurement Set from a catalogue, with known gains."""
    from sagecal_cli.workflows.simulate import simulate as run

    result = run(ms, listener=console, **options)
    observation = result.observation
    centre_mhz = observation.freq_hz.mean() / 1e6
    rows = [
        ("Measurement Set", result.ms),
        ("True gains", result.gains_path),
        ("Stations", len(observation.stations)),
        ("Time slots", f"{len(observation.slot_time_s)} of {observation.slot_s:g} s"),
        ("Channels", f"{len(observation.freq_hz)} round {centre_mhz:g} MHz"),
        ("Directions", len(result.gains.direction_names)),
        ("Faint sources", len(result.faint_sources)),
        ("Noise", f"{result.noise_rms_jy:.4g} Jy"),
    ]
    console.closing(table(rows))
