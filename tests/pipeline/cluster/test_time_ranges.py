"""One set over several workers gives the bytes that one process gives."""

import signal

import pytest

import sagecal_cli
from sagecal_cli.pipeline import sub_bands
from tests.layers import WINDOWS, LayerNight, datasets
from tests.observations import get_column
from tests.pipeline.cluster.clusters import running_cluster
from tests.pipeline.test_chain import FAST, MARGINS, NO_COLUMNS, SLOW, config, stop_beyond

pytestmark = pytest.mark.slow

IN_PLACE = {"residual_column": "DATA"}


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with running_cluster(tmp_path_factory.mktemp("cluster")) as running:
        yield running


@pytest.fixture(autouse=True)
def short_windows(monkeypatch):
    monkeypatch.setattr(sub_bands, "_WINDOW_SAMPLES", 700)


def outcome(obs, **options):
    """Return the columns and the gains, with what the summary says of the cells and the noise."""
    summary = sagecal_cli.calibrate(obs.ms, sky=obs.sky, **options)
    bands = [step["observations"][0] for step in (*summary.get("earlier_steps", ()), summary)]
    arrays = [obs[name] for name in ("FLAG", *filter(None, summary["columns"].values()))]
    arrays += [sagecal_cli.read_solutions(band["solutions"]).jones for band in bands]
    if new := options.get("output_ms"):
        arrays.append(get_column(str(new).format(ms=obs.ms.name), "DATA"))
    apart = ("ms", "solutions", "memory_bytes", "resumed", "output_ms", "warnings", "notices")
    facts = [{key: band[key] for key in band if key not in apart} for band in bands]
    return [array.tobytes() for array in arrays], facts, summary["verdict"]["level"]


def on_workers(cluster, listener=None):
    """Return the options for a job that must be cut into ranges, and that passes on its events."""

    def listen(event):
        if getattr(event, "code", "") == "time-ranges":
            assert event.values["ranges"] > 1
        if listener:
            listener(event)

    return {"scheduler": cluster.scheduler_file, "listener": listen}


def chain(obs):
    """The steps' windows straddle each other, and lie on top of known gains."""
    obs.calibrate(solutions=obs.folder / "first.h5", mode="diagonal", **NO_COLUMNS)
    steps = config(obs.folder, MARGINS, FAST | {"uv_min": "300m"}, SLOW)
    return IN_PLACE | {"config": steps, "known": [obs.folder / "first.h5"]}


@pytest.mark.parametrize(
    "options",
    [
        {"interval": 5, "flag_outliers": True},
        {"interval": 5} | NO_COLUMNS,
        {"interval": 5, "memory": "410MB"},
        MARGINS | IN_PLACE,
        chain,
    ],
    ids=["plain", "no columns", "little memory", "smooth in place", "chain"],
)
def test_workers_give_the_result_of_one_process(obs, tmp_path, cluster, options):
    obs["DATA"] = _with_a_nan(obs["DATA"])
    options = options(obs) if callable(options) else options
    expected, events = outcome(obs.copy(tmp_path / "here"), **options), []
    assert outcome(obs, **options | on_workers(cluster, events.append)) == expected
    assert "time-ranges" in {getattr(event, "code", "") for event in events}
    done = [event.done for event in events if isinstance(event, sagecal_cli.Progress)]
    assert done == sorted(done)


def _with_a_nan(data):
    data[len(data) // 2, 1] = float("nan")
    return data


def test_workers_make_the_same_new_set(obs, cluster):
    new = [obs.folder / name for name in ("here.ms", "there.ms")]
    obs.calibrate(output_ms=new[0], average_time=4)
    obs.calibrate(output_ms=new[1], average_time=4, **on_workers(cluster))
    for column in ("DATA", "WEIGHT_SPECTRUM", "FLAG"):
        assert get_column(new[0], column).tobytes() == get_column(new[1], column).tobytes()


def test_workers_find_the_same_ionosphere_in_sets_that_are_one_band(tmp_path, cluster):
    found = []
    for name, options in (("here", {}), ("there", on_workers(cluster))):
        night = LayerNight(tmp_path / name).observed(sets=2)
        night.calibrate(**WINDOWS, **options)
        tables = [datasets(night.solutions, solset) for solset in ("sol000", "sol001")]
        values = [own[key] for own in tables for key in own if key.endswith("/val")]
        found.append([array.tobytes() for array in (night.column(), *values)])
    assert found[0] == found[1]


def test_job_in_place_is_carried_on_by_workers_and_by_one_process(obs, tmp_path, cluster):
    options = IN_PLACE | {"config": config(obs.folder, FAST, MARGINS)}
    expected = outcome(obs.copy(tmp_path / "here"), **options)
    for more in ({"listener": stop_beyond(40)}, on_workers(cluster, stop_beyond(80))):
        with pytest.raises(KeyboardInterrupt):
            outcome(obs, **options | more)
    assert outcome(obs, **options) == expected


def test_killed_worker_leaves_its_ranges_to_the_other(obs, tmp_path, cluster):
    """This comes last, since the cluster is then short of a worker."""
    options, codes = IN_PLACE | {"config": config(obs.folder, FAST, MARGINS)}, []

    def kill(event):
        codes.append(getattr(event, "code", ""))
        if isinstance(event, sagecal_cli.Progress) and event.done:
            cluster.workers[0].kill()

    expected = outcome(obs.copy(tmp_path / "here"), **options)
    assert outcome(obs, **options | on_workers(cluster, kill)) == expected
    assert cluster.workers[0].wait() == -signal.SIGKILL
    assert codes.count("worker-lost") == 1
