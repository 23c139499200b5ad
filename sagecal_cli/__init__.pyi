# Written by scripts/generate_reference. Change the code, not this file.

from collections.abc import Sequence
from datetime import datetime
from numpy.typing import ArrayLike
from os import PathLike
from sagecal_cli.core.errors import InputError as InputError
from sagecal_cli.core.errors import SagecalError as SagecalError
from sagecal_cli.core.events import Listener
from sagecal_cli.core.events import Notice as Notice
from sagecal_cli.core.events import Progress as Progress
from sagecal_cli.core.events import ignore
from sagecal_cli.core.gains import Gains as Gains
from sagecal_cli.imaging.dirty import Image
from sagecal_cli.io.catalogues.read import FileName
from sagecal_cli.io.catalogues.read import read_sky as read_sky
from sagecal_cli.pipeline.safeguards import PathOrPaths
from sagecal_cli.sky.model import Sky as Sky
from sagecal_cli.workflows.arrays import Solution as Solution
from sagecal_cli.workflows.simulate import Simulation
from sagecal_cli.workflows.solutions import read_solutions as read_solutions
from typing import Any
from typing import Literal
import os

__version__: str
__all__ = ['Gains', 'InputError', 'Notice', 'Progress', 'SagecalError', 'Sky', 'Solution', 'apply', 'calibrate', 'image', 'predict', 'read_sky', 'read_solutions', 'screen', 'simulate', 'solve', 'undo']

def apply(
    ms: PathOrPaths, *, listener: Listener = ignore,
    sky: str | PathLike[str] | None = None,
    add_sky: str | PathLike[str] | Sequence[str | PathLike[str]] | None = (),
    clusters: str | PathLike[str] | None = None,
    directions: int | None = None,
    angle_unit: Literal['deg', 'rad'] | None = None,
    gaussian_widths: Literal['full', 'half'] | None = None,
    patches: str | Sequence[str] | None = (),
    peel: str | PathLike[str] | None = None,
    data_column: str | None = 'DATA',
    field: str | int | Sequence[str | int] | None = (),
    spw: int | Sequence[int] | None = (),
    times: str | None = None,
    solutions: str | PathLike[str] | Sequence[str | PathLike[str]] | None = (),
    extrapolate: bool | None = False,
    flag_invalid: bool | None = False,
    soltab: str | int | Sequence[str | int] | None = (),
    interval: int | str | None = None,
    correct_phases: bool | None = False,
    correct_ridge: float | None = 0.0,
    redo: bool | None = False,
    allow_loss: bool | None = False,
    output_ms: str | PathLike[str] | None = None,
    average_time: int | str | None = None,
    average_channels: int | str | None = None,
    compress: bool | None = False,
    threads: int | None = None,
    memory: float | str | None = None,
    output_column: str | None = None,
    correct: str | int | None = None,
    corrupt: bool | None = False,
    config: str | PathLike[str] | None = None,
) -> dict[str, Any]:
    """Undo one direction's gains on a column of one Measurement Set or several.

    ``options`` are the flags of ``sagecal-cli apply``, with underscores for dashes. Returns the
    "column" written, the "warnings" and "notices", and under "observations" each field and band,
    with its "corrected_direction", its unflagged "samples" and the "invalid_samples" among them.
    "mixed_samples" are those in which the correction mixed a flagged correlation into the others.

    Raises `InputError` before anything is written, and `SagecalError` if the job cannot finish.
    """

def calibrate(
    ms: PathOrPaths, *, listener: Listener = ignore,
    sky: str | PathLike[str] | None = None,
    add_sky: str | PathLike[str] | Sequence[str | PathLike[str]] | None = (),
    clusters: str | PathLike[str] | None = None,
    directions: int | None = None,
    angle_unit: Literal['deg', 'rad'] | None = None,
    gaussian_widths: Literal['full', 'half'] | None = None,
    patches: str | Sequence[str] | None = (),
    peel: str | PathLike[str] | None = None,
    model_column: str | Sequence[str] | None = (),
    column_position: str | Sequence[str] | None = (),
    smearing: Literal['none', 'channel', 'both'] | None = 'channel',
    sky_tolerance: float | None = 0.0001,
    beam: Literal['none', 'array', 'element', 'full'] | None = 'none',
    beam_model: str | PathLike[str] | None = 'none',
    beam_axes: Literal['x,y', '-x,y', 'x,-y', '-x,-y'] | None = 'x,y',
    image_flux: Literal['apparent', 'intrinsic'] | None = 'apparent',
    parallactic_angle: Literal['auto', 'on', 'off'] | None = 'auto',
    applied_beam: Literal['divide', 'ignore'] | None = 'divide',
    only: str | int | Sequence[str | int] | None = (),
    subtract: str | int | Sequence[str | int] | None = (),
    data_column: str | None = 'DATA',
    field: str | int | Sequence[str | int] | None = (),
    spw: int | Sequence[int] | None = (),
    times: str | None = None,
    weights: str | None = 'auto',
    interval: int | str | None = '300s',
    channels: int | str | None = None,
    direction_channels: str | Sequence[str] | None = (),
    subintervals: str | Sequence[str] | None = (),
    uv_min: float | str | None = None,
    uv_max: float | str | None = None,
    baselines: str | None = None,
    whiten: bool | None = False,
    algorithm: Literal['sage', 'em', 'joint', 'peel'] | None = 'sage',
    step: Literal['als', 'lm'] | None = 'als',
    sweeps: int | None = None,
    iterations: int | None = None,
    mode: Literal['full', 'diagonal', 'scalar', 'diagonal-phase', 'scalar-phase', 'diagonal-amplitude', 'scalar-amplitude', 'tec', 'tec-phase', 'delay', 'tec-delay', 'rotation', 'rotation-diagonal', 'faraday', 'ionosphere'] | None = 'full',
    engine: Literal['auto', 'sums', 'samples'] | None = 'auto',
    noise: Literal['auto', 'gaussian', 'student'] | None = 'auto',
    stop: Literal['converged', 'held-out'] | None = 'converged',
    select: Literal['none', 'aic', 'mdl'] | None = 'none',
    beta: str | Sequence[str] | None = (),
    peel_prior: bool | None = False,
    smooth: str | None = None,
    smooth_time: str | None = None,
    smooth_at: str | None = None,
    smooth_exponent: float | None = None,
    smooth_distance: str | None = None,
    smooth_factor: str | Sequence[str] | None = (),
    tie: str | Sequence[str] | None = (),
    layer_height: str | None = None,
    layer_index: float | None = None,
    layer_time: str | None = None,
    diffractive_scale: str | None = None,
    slow_rms: float | None = None,
    window: str | None = None,
    initial: float | str | PathLike[str] | None = None,
    known: str | PathLike[str] | Sequence[str | PathLike[str]] | None = (),
    freeze: str | int | Sequence[str | int] | None = (),
    consensus: int | None = None,
    consensus_inverses: int | None = None,
    consensus_loose: bool | None = False,
    penalty: float | str | Sequence[float | str] | None = (),
    spatial_order: int | None = None,
    cross_fit: int | None = None,
    measure_suppression: bool | None = False,
    residual_column: str | None = None,
    corrected_column: str | None = None,
    correct: str | int | None = None,
    correct_residual: bool | None = False,
    keep: str | int | Sequence[str | int] | None = (),
    flag_outliers: bool | None = False,
    flag_invalid: bool | None = False,
    weight_column: str | None = None,
    solutions: str | PathLike[str] | None = None,
    summary: str | PathLike[str] | None = None,
    summary_cells: Literal['all', 'troubled'] | None = 'all',
    report: str | PathLike[str] | None = None,
    strict: bool | None = False,
    redo: bool | None = False,
    allow_loss: bool | None = False,
    dry_run: bool | None = False,
    output_ms: str | PathLike[str] | None = None,
    average_time: int | str | None = None,
    average_channels: int | str | None = None,
    compress: bool | None = False,
    normalise: bool | None = False,
    reference: str | None = None,
    fill: bool | None = False,
    correct_phases: bool | None = False,
    correct_ridge: float | None = 0.0,
    threads: int | None = None,
    memory: float | str | None = None,
    workers: int | None = None,
    scheduler: str | PathLike[str] | None = None,
    worker_timeout: float | str | None = None,
    recipe: Literal['a-team', 'chain', 'deep-field', 'facets', 'fast-phases', 'paper', 'peel', 'slow-gains', 'tec'] | None = None,
    config: str | PathLike[str] | None = None,
) -> dict[str, Any]:
    """Solve for the gains, write the residual and corrected columns, and save the gains.

    ``ms`` is one Measurement Set or several. ``options`` are the flags of ``sagecal-cli
    calibrate``, with underscores for dashes. ``listener`` is called with each event.

    Returns the summary that ``--summary`` saves. Its "status" is "ok", "planned" after a dry run,
    or "bad_cells" if some cell could not be solved or came out worse than it went in. With
    ``strict`` it is "bad_verdict" if the "verdict" is bad for another reason.

    Raises `InputError` before anything is written, and `SagecalError` if the job cannot finish.
    """

def image(
    ms: PathOrPaths, *, listener: Listener = ignore,
    fits: str | PathLike[str] | None = None,
    png: str | PathLike[str] | None = None,
    direction: str | int | None = None,
    centre: str | None = None,
    whole_sky: bool | None = False,
    size: int | None = 512,
    pixel: float | str | None = None,
    uv_min: float | None = None,
    uv_max: float | None = None,
    data_column: str | None = 'DATA',
    field: str | int | Sequence[str | int] | None = (),
    spw: int | Sequence[int] | None = (),
    times: str | None = None,
    weights: str | None = 'auto',
    sky: str | PathLike[str] | None = None,
    add_sky: str | PathLike[str] | Sequence[str | PathLike[str]] | None = (),
    clusters: str | PathLike[str] | None = None,
    directions: int | None = None,
    angle_unit: Literal['deg', 'rad'] | None = None,
    gaussian_widths: Literal['full', 'half'] | None = None,
    patches: str | Sequence[str] | None = (),
    peel: str | PathLike[str] | None = None,
    threads: int | None = None,
    memory: float | str | None = None,
    config: str | PathLike[str] | None = None,
) -> Image:
    """Return one dirty image, in Stokes I, of all the Measurement Sets, and write it if asked.

    The options are those of ``sagecal-cli image``, with underscores for dashes. The result has
    ``pixels`` (y, x), with north up and east to the left, and their ``peak`` and ``rms``.
    """

def predict(
    ms: PathOrPaths, *, listener: Listener = ignore,
    sky: str | PathLike[str] | None = None,
    add_sky: str | PathLike[str] | Sequence[str | PathLike[str]] | None = (),
    clusters: str | PathLike[str] | None = None,
    directions: int | None = None,
    angle_unit: Literal['deg', 'rad'] | None = None,
    gaussian_widths: Literal['full', 'half'] | None = None,
    patches: str | Sequence[str] | None = (),
    peel: str | PathLike[str] | None = None,
    data_column: str | None = 'DATA',
    field: str | int | Sequence[str | int] | None = (),
    spw: int | Sequence[int] | None = (),
    times: str | None = None,
    solutions: str | PathLike[str] | Sequence[str | PathLike[str]] | None = (),
    extrapolate: bool | None = False,
    flag_invalid: bool | None = False,
    soltab: str | int | Sequence[str | int] | None = (),
    interval: int | str | None = None,
    correct_phases: bool | None = False,
    correct_ridge: float | None = 0.0,
    redo: bool | None = False,
    allow_loss: bool | None = False,
    output_ms: str | PathLike[str] | None = None,
    average_time: int | str | None = None,
    average_channels: int | str | None = None,
    compress: bool | None = False,
    threads: int | None = None,
    memory: float | str | None = None,
    model_column: str | Sequence[str] | None = (),
    column_position: str | Sequence[str] | None = (),
    smearing: Literal['none', 'channel', 'both'] | None = 'channel',
    sky_tolerance: float | None = 0.0001,
    beam: Literal['none', 'array', 'element', 'full'] | None = 'none',
    beam_model: str | PathLike[str] | None = 'none',
    beam_axes: Literal['x,y', '-x,y', 'x,-y', '-x,-y'] | None = 'x,y',
    image_flux: Literal['apparent', 'intrinsic'] | None = 'apparent',
    parallactic_angle: Literal['auto', 'on', 'off'] | None = 'auto',
    applied_beam: Literal['divide', 'ignore'] | None = 'divide',
    operation: Literal['replace', 'add', 'subtract'] | None = 'replace',
    output_column: str | None = None,
    only: str | int | Sequence[str | int] | None = (),
    exclude: str | int | Sequence[str | int] | None = (),
    correct: str | int | None = None,
    screen: bool | None = False,
    config: str | PathLike[str] | None = None,
) -> dict[str, Any]:
    """Write the model, or the data plus or minus it, to one Measurement Set or several.

    ``options`` are the flags of ``sagecal-cli predict``, with underscores for dashes. Returns the
    "column" written, the "warnings" and "notices", and under "observations" each field and band,
    with its "directions", its unflagged "samples" and the "invalid_samples" among them, which lack
    a gain. "mixed_samples" are those in which a correction mixed a flagged correlation into the
    others.

    Raises `InputError` before anything is written, and `SagecalError` if the job cannot finish.
    """

def screen(
    solutions: FileName, *, listener: Listener = ignore,
    toward: str | PathLike[str] | None = None,
    output: str | PathLike[str] | None = None,
    layer_only: bool | None = False,
    clusters: str | PathLike[str] | None = None,
    directions: int | None = None,
    angle_unit: Literal['deg', 'rad'] | None = None,
    gaussian_widths: Literal['full', 'half'] | None = None,
    normalise: bool | None = False,
    reference: str | None = None,
    fill: bool | None = False,
    config: str | PathLike[str] | None = None,
) -> dict[str, Any]:
    """Write gains toward any directions, from the H5parm that ``mode="ionosphere"`` has saved.

    ``options`` are the flags of ``sagecal-cli solutions screen``, with underscores for dashes, and
    ``toward`` and ``output`` are needed. Returns the "output", its "directions", the "warnings" and
    "notices", and under "calibrators" each direction that has a calibrator's own gains.

    Raises `InputError` before anything is written.
    """

def simulate(
    ms: str | os.PathLike[str], *, listener: Listener = ignore,
    sky: str | PathLike[str] | None = None,
    add_sky: str | PathLike[str] | Sequence[str | PathLike[str]] | None = (),
    clusters: str | PathLike[str] | None = None,
    directions: int | None = None,
    angle_unit: Literal['deg', 'rad'] | None = None,
    gaussian_widths: Literal['full', 'half'] | None = None,
    patches: str | Sequence[str] | None = (),
    peel: str | PathLike[str] | None = None,
    seed: int | None = 0,
    smearing: Literal['none', 'channel', 'both'] | None = 'channel',
    array: str | PathLike[str] | None = 'random',
    station_count: int | None = None,
    diameter: float | None = None,
    latitude: float | None = None,
    feed: Literal['linear', 'circular'] | None = None,
    centre: str | None = None,
    start: datetime | str | None = None,
    duration: int | str | None = None,
    integration: str | None = None,
    frequency: str | None = None,
    channel_count: int | None = None,
    channel_width: str | None = None,
    gain_scatter: float | None = 0.15,
    phase_scatter: float | None = 0.5,
    drift_time: str | None = '3600s',
    drift_bandwidth: str | None = '100000000Hz',
    diffractive_scale: str | None = None,
    gain_interval: int | str | None = None,
    gain_channels: int | str | None = None,
    gain_scale: float | None = 1.0,
    attenuation: Literal['none', 'dipole'] | None = None,
    noise_rms: float | None = None,
    outliers: float | None = 0.0,
    flagged: float | None = 0.0,
    faint_count: int | None = 0,
    faint_flux: float | None = None,
    faint_radius: float | None = None,
    true_gains: str | PathLike[str] | None = None,
    true_column: str | None = None,
    faint_column: str | None = None,
    threads: int | None = None,
    memory: float | str | None = None,
    config: str | PathLike[str] | None = None,
) -> Simulation:
    """Write a new Measurement Set of a catalogue seen through random gains, and save the gains.

    The options are those of ``sagecal-cli simulate``, with underscores for hyphens.
    """

def solve(
    vis: ArrayLike, coherency: ArrayLike, ant1: ArrayLike, ant2: ArrayLike, *, weight: ArrayLike = 1.0, initial: ArrayLike | None = None, listener: Listener = ignore,
    algorithm: Literal['sage', 'em', 'joint', 'peel'] | None = 'sage',
    step: Literal['als', 'lm'] | None = 'als',
    sweeps: int | None = None,
    iterations: int | None = None,
    mode: Literal['full', 'diagonal', 'scalar', 'diagonal-phase', 'scalar-phase', 'diagonal-amplitude', 'scalar-amplitude', 'tec', 'tec-phase', 'delay', 'tec-delay', 'rotation', 'rotation-diagonal', 'faraday', 'ionosphere'] | None = 'full',
    engine: Literal['auto', 'sums', 'samples'] | None = 'auto',
    noise: Literal['auto', 'gaussian', 'student'] | None = 'auto',
    stop: Literal['converged', 'held-out'] | None = 'converged',
    select: Literal['none', 'aic', 'mdl'] | None = 'none',
    beta: str | Sequence[str] | None = (),
    peel_prior: bool | None = False,
    threads: int | None = None,
    config: str | PathLike[str] | None = None,
) -> Solution:
    """Fit ``vis = Σ_k J[ant1, k] · coherency[k] · J[ant2, k]^H``, with one J for all samples.

    ``vis`` is (row, channel, 2, 2), ``coherency`` is (direction, row, channel, 2, 2), and ``ant1``
    and ``ant2`` are (row,), with rows in any order. ``weight`` broadcasts to the shape of ``vis``.
    Samples that are not finite or have no weight, and autocorrelations, stay out of the fit.

    ``initial`` is a number for the diagonal, or gains (station, direction, 2, 2). ``options`` are
    ``threads`` and the solver's options of `calibrate`, such as ``algorithm`` and ``mode``;
    where they name a direction, it is by its index.
    """

def undo(
    ms: PathOrPaths, *, listener: Listener = ignore,
    all: bool | None = False,
    threads: int | None = None,
    memory: float | str | None = None,
    config: str | PathLike[str] | None = None,
) -> dict[str, Any]:
    """Take back the last job that changed a column in place or added flags, finished or not.

    ``options`` are the flags of ``sagecal-cli undo``, with underscores for dashes. Returns under
    "undone" the "ms", the "command" and the restored "columns" of each job, the latest first.

    Raises `InputError` before anything is written, and `SagecalError` if the job cannot finish.
    """
