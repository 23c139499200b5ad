"""What to tell the user of a band that does not fit in memory."""

from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import format_bytes, format_enough_bytes
from sagecal_cli.pipeline.band import CalibrationBand
from sagecal_cli.pipeline.calibration import Calibration
from sagecal_cli.pipeline.resources import BASE_MEMORY_BYTES, Site


def refusal(job: Calibration, band: CalibrationBand, site: Site) -> InputError:
    least_bytes, cluster = band.memory.least_bytes(site), job.settings.cluster
    least, allowed = format_enough_bytes(least_bytes), format_bytes(site.memory_bytes)
    if least_bytes - site.resident_count * band.memory.resident_bytes <= site.memory_bytes:
        return InputError(
            f"{band.label}: --consensus keeps the sums of all sub-bands in memory. With "
            f"{site.resident_count} Measurement Sets in one process that takes up to "
            f"{least}, and {allowed} is allowed.\nGive it more with --memory, spread it over "
            "machines with --scheduler, or tie fewer sub-bands at a time."
        )
    remedy = "Give it more with --memory, or use fewer directions or subintervals"
    if band.windows:
        remedy += ", a longer --interval, more --channels"
        remedy += ", a shorter --smooth-time" * bool(band.windows.coupling.time)
    remedy += ", or --algorithm sage" * (job.settings.solver.algorithm == "joint")
    remedy += ", or --engine sums" * band.on_samples
    if site.memory_bytes <= BASE_MEMORY_BYTES:
        base = format_bytes(BASE_MEMORY_BYTES)
        remedy = f"Give it more with --memory: any job counts {base} for the program itself"
    if cluster.scheduler:
        remedy += ". The workers' own --memory-limit must be a quarter above it"
    if cluster.workers:
        total = format_enough_bytes(BASE_MEMORY_BYTES + cluster.workers * least_bytes)
        remedy += f". That is for each of the {cluster.workers} workers, which take {total} in all"
    return InputError(
        f"{band.label}: {len(job.model.names)} directions and {band.gain_shape[1]} "
        f"stations need at least {least} of memory, and {allowed} is allowed.\n{remedy}."
    )
