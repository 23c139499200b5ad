"""Every file in configs/ runs by the command in its comment, and does what it says."""

import re
import tomllib
from pathlib import Path

import numpy as np
import pytest

import sagecal_cli
from tests.observations import NOISE_JY, ROWS, get_column, observe, rms
from tests.programs import run_command

pytestmark = pytest.mark.slow

CONFIGS = Path(__file__).parents[1] / "configs"
NOISE_RMS_JY = NOISE_JY * 2**0.5


def run(name, obs):
    (obs.folder / "configs").symlink_to(CONFIGS)
    commands = re.findall(r"^#   (sagecal-cli .*)$", (CONFIGS / name).read_text(), re.MULTILINE)
    assert re.search(f"--config configs/{name}|--recipe {Path(name).stem}", " ".join(commands))
    for command in commands:
        run_command(command, obs.folder)


def true_signal(obs, *directions):
    options = {"solutions": obs.folder / "obs.true.h5", "output_column": "PART"}
    smearing = "both" if "Target" in directions else "channel"
    sagecal_cli.predict(obs.ms, sky=obs.sky, only=directions, smearing=smearing, **options)
    return obs["PART"]


def check_paper(name, folder):
    rows = "CasA, POINT, CasA, 350.85deg, 58.81deg, 2e4, 0, 0, 0\n"
    rows += "CygA, POINT, CygA, 299.87deg, 40.73deg, 2e4, 0, 0, 0\n"
    station = {"array": "cs1", "station_count": None, "centre": "0,90", "frequency": "50MHz"}
    station |= {"start": "2024-03-01T09:00:00", "gain_scale": 1e-4, "noise_rms": 100}
    obs = observe(folder, rows, **station)
    obs.sky.rename(folder / "ateam.skymodel")
    run(name, obs)
    # Twelve iterations need not converge, but they leave under a hundredth of the sources.
    assert rms(obs["DATA"] - obs["RESIDUAL_DATA"] - obs["TRUE"]) < 0.01 * rms(obs["TRUE"])


def check_a_team(name, folder):
    rows = ROWS["Centre"].replace("Centre", "Target")
    rows += "a, POINT, BrightA, 09:00:00, +58.00.00, 300, 0, 0, 0\n"
    rows += "b, POINT, BrightB, 07:00:00, +41.00.00, 200, 0, 0, 0\n"
    slots = {"integration": "2s", "duration": 60, "gain_interval": 30, "smearing": "both"}
    obs = observe(folder, rows, station_count=20, channel_width="50kHz", **slots)
    run(name, obs)
    noise = obs["DATA"] - obs["TRUE"]
    # 240 unknowns fitted to 91200 samples leave 0.05 of the noise, or more as directions overlap.
    assert rms(obs["RESIDUAL_DATA"] - true_signal(obs, "Target") - noise) < 0.15 * NOISE_RMS_JY
    assert not obs.has("CORRECTED_DATA")


def check_deep_field(name, folder):
    rows = "".join(
        f"s{x}_{y}_{n}, POINT, P{x}_{y}, {115.5 + x + n / 50}deg, {47 + y * 0.7}deg, 1, 0, 0, 0\n"
        for x, y, n in np.ndindex(10, 10, 2)
    )
    array = {"station_count": 16, "diameter": 40000, "channel_count": 8, "gain_channels": 8}
    slots = {"integration": "10s", "duration": 60, "gain_interval": 60}
    obs = observe(folder, rows, channel_width="50kHz", **array, **slots)
    obs.sky.rename(folder / "sources.txt")
    run(name, obs)
    assert len(obs.gains().direction_names) == 100
    # 6400 unknowns fitted to 230400 samples leave 0.17 of the noise, and more below the cut.
    fitted = np.hypot(*obs["UVW"][:, :2].T) > 520
    assert obs.error(fitted) < 0.2
    assert rms(obs["CORRECTED_DATA"][fitted]) < 2 * NOISE_RMS_JY


def check_facets(name, folder):
    obs = observe(folder, gain_scatter=0)
    run(name, obs)
    assert (folder / "facets.reg").read_text().count("polygon") == len(ROWS)
    assert not obs.has("RESIDUAL_DATA") and not obs.has("CORRECTED_DATA")
    solutions = folder / "obs.ms.facets.h5"
    assert not sagecal_cli.read_solutions(solutions).jones[..., 0, 1].any()
    sagecal_cli.predict(obs.ms, sky=obs.sky, solutions=solutions, operation="subtract")
    # 72 unknowns fitted to 5280 samples leave 0.12 of the noise.
    assert obs.error() < 0.15


def check_peel(name, folder):
    rows = ROWS["Centre"] + ROWS["North"].replace(" 10,", " 100,")
    obs = observe(folder, rows, integration="15s", duration=80, gain_interval=40)
    for direction, column in (("Centre", "MODEL_DATA"), ("North", "PEEL_DATA")):
        sagecal_cli.predict(obs.ms, sky=obs.sky, only=direction, output_column=column)
    run(name, obs)
    noise = obs["DATA"] - obs["TRUE"]
    # 240 unknowns fitted to 42240 samples leave 0.08 of the noise.
    assert rms(obs["RESIDUAL_DATA"] - true_signal(obs, "Centre") - noise) < 0.12 * NOISE_RMS_JY
    # The inverse gains raise the noise a little.
    assert rms(obs["CORRECTED_DATA"] - obs["MODEL_DATA"]) < 1.5 * NOISE_RMS_JY


def under_an_ionosphere(folder, amplitude_scatter):
    """Each gain is a TEC that swings once in 4 minutes, times an amplitude for each feed."""
    band = {"channel_count": 12, "channel_width": "4MHz", "integration": "8s"}
    obs = observe(folder, **band, gain_scatter=0, phase_scatter=0, diameter=10000)
    rng, first, second = np.random.default_rng(2), obs["ANTENNA1"], obs["ANTENNA2"]
    freq_hz = get_column(obs.ms / "SPECTRAL_WINDOW", "CHAN_FREQ")[0]
    swing_rad = 2 * np.pi * obs.slots() / 30
    noise, signal = obs["DATA"] - obs["TRUE"], 0
    for direction in ROWS:
        sagecal_cli.predict(obs.ms, sky=obs.sky, only=direction)
        start_rad = rng.uniform(0, 2 * np.pi, 12)
        phase_rad = np.sin(swing_rad + start_rad[first]) - np.sin(swing_rad + start_rad[second])
        size = 1 + amplitude_scatter * rng.normal(size=(12, 2))
        sizes = (size[first, :, None] * size[second, None, :]).reshape(-1, 1, 4)
        turn = np.exp(1j * phase_rad[:, None] * 150e6 / freq_hz)
        signal = signal + obs["MODEL_DATA"] * sizes * turn[..., None]
    obs["TRUE"], obs["DATA"] = signal, signal + noise
    return obs


def check_phases(name, folder):
    obs = under_an_ionosphere(folder, 0)
    run(name, obs)
    assert not obs.has("RESIDUAL_DATA") and not obs.has("CORRECTED_DATA")
    sagecal_cli.predict(obs.ms, sky=obs.sky, solutions=folder / "fast.h5", operation="subtract")
    # Free phases, 33 for the 528 real numbers of a slot and channel, would leave 0.25 of the noise.
    assert obs.error() < 0.2


def check_phases_and_slow_gains(name, folder):
    obs = under_an_ionosphere(folder, 0.05)
    run(name, obs)
    assert not obs.has("CORRECTED_DATA")
    # The phases are solved while the amplitudes are still wrong, and absorb a part of that error.
    assert rms(obs["DATA"] - obs["RESIDUAL_DATA"] - obs["TRUE"]) < 0.02 * rms(obs["TRUE"])
    files = [folder / "fast.h5", folder / "slow.h5"]
    options = {"operation": "subtract", "output_column": "AGAIN"}
    sagecal_cli.predict(obs.ms, sky=obs.sky, solutions=files, **options)
    assert rms(obs["AGAIN"] - obs["RESIDUAL_DATA"]) < 1e-4 * rms(obs["DATA"])  # Single precision.


CHECKS = {
    "fast-phases.toml": check_phases,
    "tec.toml": check_phases,
    "chain.toml": check_phases_and_slow_gains,
    "slow-gains.toml": check_phases_and_slow_gains,
    "paper.toml": check_paper,
    "a-team.toml": check_a_team,
    "deep-field.toml": check_deep_field,
    "facets.toml": check_facets,
    "peel.toml": check_peel,
}


@pytest.mark.parametrize("name", sorted(path.name for path in CONFIGS.iterdir()))
def test_configuration_does_its_job(tmp_path, name):
    assert tomllib.loads((CONFIGS / name).read_text())["format-version"] == 1
    CHECKS[name](name, tmp_path / "job")
