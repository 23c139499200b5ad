"""What whole observations should take on a cluster, from the measured costs of a sample."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from bench.page.figures import Record

#: Four nodes of 32 cores, as Dask workers of eight threads each. The page states the same.
_WORKERS, _THREADS = 16, 8
HEADER = (
    *("Observation", "Work", "CPU per sample (µs)", "Estimated core-hours"),
    *("Estimated hours on the cluster", "Estimated hours of files"),
)


class Job(NamedTuple):
    """``costs`` names records whose CPU times add up. ``serial`` names the most similar case."""

    observation: str
    samples: float
    work: str
    costs: Sequence[str]
    serial: str


_LOTSS = "LoTSS, 8 hours", 62 * 61 / 2 * 3600 * 240
_SKA = "SKA-Low, 1 hour", 512 * 511 / 2 * 360 * 1000
_LOFAR_SKY, _SKA_SKY = "LOFAR, facets, 240 × 195 kHz", "SKA-Low, facets, 4 × 108 kHz"
_JOBS = (
    Job(*_LOTSS, "`chain`, as `production`", ["production, chain"], "hba"),
    Job(*_LOTSS, "`ionosphere`, as `production`", ["production, ionosphere"], "hba"),
    Job(*_LOTSS, "the same with 30,000 components", ["production, ionosphere", _LOFAR_SKY], "hba"),
    Job(*_SKA, "full Jones matrices, as `ska`", ["ska, ours"], "long"),
    Job(*_SKA, "the same with 30,000 components", ["ska, ours", _SKA_SKY], "long"),
)


def rows(get: Callable[[str], Record]) -> Iterator[Sequence[object]]:
    files = get("long, files")
    for job in _JOBS:
        records, probed = [get(name) for name in job.costs], get(f"{job.serial}, serial")
        if not all("samples" in record for record in records):
            continue
        sample_s = sum(record["cpu_s"] / record["samples"] for record in records)
        core_h, cluster_h, files_h = sample_s * job.samples / 3600, None, None
        if "work_s" in probed:
            serial = min((probed["locked_s"] + probed["alone_s"]) / probed["work_s"], 1)
            cluster_h = core_h / _WORKERS * (serial + (1 - serial) / _THREADS)
        if "samples" in files:
            files_h = files["inside_s"] / files["samples"] * job.samples / 3600
        figures = sample_s * 1e6, core_h, cluster_h, files_h
        yield job.observation, job.work, *(each and float(f"{each:.2g}") for each in figures)
