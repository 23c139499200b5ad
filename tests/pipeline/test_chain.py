"""``[[step]]``: a chain in one run gives what its steps give as commands, and can be resumed."""

import collections
import json
import shutil

import jsonschema
import numpy as np
import pytest
from casacore import tables

import sagecal_cli
from sagecal_cli import InputError
from sagecal_cli.cli.calibrate import closing_table, plan_table
from sagecal_cli.core.summary_schema import SUMMARY_SCHEMA
from sagecal_cli.diagnostics.run import read_run
from sagecal_cli.diagnostics.verdict import judge
from sagecal_cli.io.ms.measurement_set import MeasurementSet
from sagecal_cli.model.provider import JoinedProvider
from sagecal_cli.pipeline import held, sub_bands, wide_band
from tests.kills import kill_calibration
from tests.ms_builder import Storage, make_rows, write_ms
from tests.observations import get_column, observe, rms, snapshot
from tests.programs import run_command

pytestmark = pytest.mark.slow

NO_COLUMNS = {"residual_column": "none", "corrected_column": "none"}
# Rounding can end two fits some sweeps apart, so their number is fixed in every step.
SWEEPS = {"sweeps": 6}
FAST = {"mode": "scalar-phase", "interval": 2, "smooth": "3MHz"}
SLOW = {"mode": "diagonal", "interval": 10}
MARGINS = {"mode": "diagonal", "interval": 1, "smooth_time": "1min"}
# The data are tens of Jy, in single precision.
ROUNDING_JY = 1e-4


@pytest.fixture(autouse=True)
def short_windows(monkeypatch):
    """A window has 3 slots of the small observation, so the steps' windows straddle each other."""
    monkeypatch.setattr(sub_bands, "_WINDOW_SAMPLES", 700)


def config(folder, *steps):
    texts = ("".join(f"{k} = {json.dumps(v)}\n" for k, v in (SWEEPS | s).items()) for s in steps)
    (folder / "chain.toml").write_text("".join(f"[[step]]\n{text}" for text in texts))
    return folder / "chain.toml"


def as_chain(obs, steps, ms=None, **options):
    job = {"sky": obs.sky, "config": config(obs.folder, *steps)}
    return sagecal_cli.calibrate(ms or obs.ms, **job | options)


def as_commands(obs, steps, ms=None, known=(), **options):
    known = list(known)
    for number, step in enumerate(steps, 1):
        own = SWEEPS | {"solutions": obs.folder / f"{number}.h5"} | step
        outputs = options if number == len(steps) else NO_COLUMNS
        sagecal_cli.calibrate(ms or obs.ms, sky=obs.sky, known=known, **own | outputs)
        known.append(own["solutions"])


def assert_as_commands(obs, steps, **options):
    other = obs.copy(obs.folder.parent / "commands")
    as_commands(other, steps, **options)
    summary = as_chain(obs, steps, **options)
    for column in ("RESIDUAL_DATA", "CORRECTED_DATA"):
        assert np.array_equal(np.isnan(obs[column]), np.isnan(other[column]))
        assert rms(np.nan_to_num(obs[column] - other[column])) < ROUNDING_JY
    return summary


def files_of(summary):
    return [s["observations"][0]["solutions"] for s in (*summary["earlier_steps"], summary)]


def counted(monkeypatch):
    """Count the samples that are read and that are predicted."""
    counts = collections.Counter()

    def count(owner, name, size):
        original = getattr(owner, name)

        def wrapped(self, first, *arguments, **keywords):
            counts[name] += size(first)
            return original(self, first, *arguments, **keywords)

        monkeypatch.setattr(owner, name, wrapped)

    count(MeasurementSet, "read", lambda piece: piece.row_count * piece.chan_count)
    count(JoinedProvider, "predict", lambda sampling: np.prod(sampling.shape))
    return counts


def stop_beyond(cell_count):
    def listener(event):
        if isinstance(event, sagecal_cli.Progress) and event.done >= cell_count:
            raise KeyboardInterrupt

    return listener


@pytest.mark.parametrize(
    "steps",
    [
        [FAST, SLOW],
        [{"mode": "tec", "interval": 3}, MARGINS],
        [MARGINS, {"interval": 7, "channels": 2}],
        [{"interval": 15, "subintervals": ["North=3"]}, {"mode": "scalar", "interval": 4}],
        [FAST | {"uv_min": "300m"}, SLOW | {"tie": ["100m"]}, {"interval": "all", "uv_max": 4000}],
    ],
)
def test_chain_gives_the_columns_of_its_commands_and_of_its_files(obs, steps):
    summary = assert_as_commands(obs, steps)
    options = {"operation": "subtract", "output_column": "AGAIN"}
    sagecal_cli.predict(obs.ms, sky=obs.sky, solutions=files_of(summary), **options)
    assert rms(obs["AGAIN"] - obs["RESIDUAL_DATA"]) < ROUNDING_JY


def test_known_gains_lie_under_the_first_step_and_gaps_stay_out_of_the_later_ones(obs):
    first = obs.folder / "first.h5"
    obs.calibrate(solutions=first, mode="diagonal", **NO_COLUMNS)
    with tables.table(str(obs.ms), ack=False) as table:
        names = table.ANTENNA.getcol("NAME")
    steps = [{"mode": "scalar", "interval": 5, "baselines": f"!{names[4]}"}, SLOW]
    (band,) = assert_as_commands(obs, steps, known=[first])["observations"]
    assert band["unsubtracted_stations"] == [names[4]]


@pytest.mark.parametrize("steps", [[FAST, SLOW | {"uv_min": 10}], [MARGINS, FAST, MARGINS]])
def test_every_sample_is_read_and_predicted_once(obs, monkeypatch, steps):
    counts, samples = counted(monkeypatch), obs["DATA"][..., 0].size
    as_chain(obs, steps)
    assert counts["predict"] == samples
    assert samples <= counts["read"] < 1.2 * samples  # The plan has a glance at the first rows.


def test_what_is_held_does_not_grow_with_the_night(tmp_path, monkeypatch):
    most, add = collections.Counter(), held.StepGains.add

    def watched(self, unit, jones):
        add(self, unit, jones)
        most[slots, "gains"] = max(most[slots, "gains"], sum(map(bool, self._by_unit.values())))
        most[slots, "pieces"] = max(most[slots, "pieces"], len(everyone[-1]._by_piece))

    everyone, begin = [], held.HeldPieces.__init__
    monkeypatch.setattr(held.HeldPieces, "__init__", lambda s, u: everyone.append(s) or begin(s, u))
    monkeypatch.setattr(held.StepGains, "add", watched)
    for slots in (20, 60):
        as_chain(observe(tmp_path / str(slots), duration=slots), [FAST, SLOW])
        assert not everyone[-1]._by_piece
    assert 0 < most[60, "pieces"] <= most[20, "pieces"] + 1
    assert 0 < most[60, "gains"] <= most[20, "gains"] + 1


def test_result_is_the_same_when_nothing_can_be_held(obs, monkeypatch):
    steps, other = [FAST, SLOW | {"smooth": "3MHz"}], obs.copy(obs.folder.parent / "roomy")
    as_chain(other, steps)
    monkeypatch.setattr(wide_band, "_MOST_HELD_BYTES", 1)
    monkeypatch.setattr(held, "_MOST_GAIN_BYTES", 1)
    counts = counted(monkeypatch)
    as_chain(obs, steps)
    assert counts["predict"] > 2 * obs["DATA"][..., 0].size
    np.testing.assert_array_equal(obs["RESIDUAL_DATA"], other["RESIDUAL_DATA"])


@pytest.mark.parametrize("steps", [[FAST, SLOW], [MARGINS, SLOW], [FAST, MARGINS]])
def test_chain_in_place_resumes_from_anywhere_and_is_undone(obs, steps):
    job, data = NO_COLUMNS | {"residual_column": "DATA"}, obs["DATA"]
    whole = obs.copy(obs.folder.parent / "whole")
    expected = as_chain(whole, steps, **job)
    total = sum(s["observations"][0]["cell_count"] for s in (expected, *expected["earlier_steps"]))
    for cell_count in np.linspace(1, total, 5):
        with pytest.raises(KeyboardInterrupt):
            as_chain(obs, steps, listener=stop_beyond(cell_count), **job)
        if cell_count > total / 2 and not np.array_equal(obs["DATA"], data):
            with pytest.raises(InputError, match="unfinished job with other settings"):
                as_chain(obs, [steps[0] | {"interval": 5}, steps[1]], **job)
    found = as_chain(obs, steps, **job)
    assert found["observations"][0]["resumed"]
    np.testing.assert_array_equal(obs["DATA"], whole["DATA"])
    for pair in zip(files_of(found), files_of(expected), strict=True):
        np.testing.assert_array_equal(*(sagecal_cli.read_solutions(path).jones for path in pair))
    with pytest.raises(InputError, match="already"):
        as_chain(obs, steps, **job)
    sagecal_cli.undo(obs.ms)
    assert rms(obs["DATA"] - data) < ROUNDING_JY


@pytest.mark.parametrize(
    ("module", "function", "count"),
    [
        ("pipeline.held", "elements_of", 2),
        ("pipeline.columns", "add_model", 9),
        ("pipeline.saving", "write_solutions", 2),
        ("workflows.calibrate", "forget_log", 1),
    ],
)
def test_chain_that_is_killed_subtracts_once(obs, module, function, count):
    steps, whole = [{"interval": 5, "engine": "sums"}, SLOW], obs.copy(obs.folder.parent / "whole")
    job = {"residual_column": "DATA", "corrected_column": "none"}
    as_chain(whole, steps, **job)
    options = job | {"sky": str(obs.sky), "config": str(config(obs.folder, *steps))}
    kill_calibration(module, function, count, obs.ms, options)
    assert as_chain(obs, steps, **job)["observations"][0]["resumed"]
    np.testing.assert_array_equal(obs["DATA"], whole["DATA"])


def test_gains_of_an_earlier_step_are_not_kept_once_the_data_have_changed(obs):
    with pytest.raises(KeyboardInterrupt):
        as_chain(obs, [FAST, SLOW], listener=stop_beyond(1))
    obs["DATA"] = 2 * obs["DATA"]
    assert not as_chain(obs, [FAST, SLOW])["observations"][0]["resumed"]


@pytest.mark.parametrize(
    ("first", "second"),
    [(FAST, SLOW | {"smooth": "9MHz"}), (FAST, SLOW), (SLOW | {"interval": 4}, FAST)],
)
def test_sets_are_joined_for_the_steps_that_cross_the_band(tmp_path, monkeypatch, first, second):
    monkeypatch.setattr(wide_band, "MOST_OPEN_SETS", 2)
    monkeypatch.setattr("sagecal_cli.pipeline.chain.MOST_OPEN_SETS", 2)
    bands = [observe(tmp_path / f"sb{n}", frequency=f"{140 + n}MHz", duration=12) for n in range(3)]
    obs, paths = bands[0], [shutil.move(b.ms, tmp_path / f"{n}.ms") for n, b in enumerate(bands)]
    steps = [
        step | {"solutions": str(tmp_path / (f"{n}.h5" if "smooth" in step else f"{{ms}}.{n}.h5"))}
        for n, step in enumerate([first, second])
    ]
    as_commands(obs, steps, paths, residual_column="APART")
    with pytest.raises(KeyboardInterrupt):
        as_chain(obs, steps, paths, residual_column="DATA", listener=stop_beyond(5))
    as_chain(obs, steps, paths, residual_column="DATA")
    for path in paths:
        assert rms(get_column(path, "DATA") - get_column(path, "APART")) < 10 * ROUNDING_JY


def test_windows_of_one_set_and_a_range_of_times(obs):
    obs.add_window(2e6)
    other = obs.copy(obs.folder.parent / "commands")
    for step in FAST, SLOW:
        known = [] if step is FAST else [other.folder / "scalar-phase.h5"]
        solutions = other.folder / f"{step['mode']}.h5"
        other.calibrate(known=known, solutions=solutions, times="5:27", **SWEEPS | step)
    as_chain(obs, [FAST, SLOW], times="5:27")
    assert rms(obs["RESIDUAL_DATA"] - other["RESIDUAL_DATA"]) < ROUNDING_JY


def test_set_that_is_averaged_by_baseline(obs):
    short, long = make_rows(8, slots=12), make_rows(8, slots=4, channels=2, slot_s=30.0, spw_id=1)
    long.time_s += 10
    long.freq_hz, long.width_hz = np.array([150.5e6, 152.5e6]), np.full(2, 2e6)
    shutil.rmtree(obs.ms)
    write_ms(
        obs.ms, [short.take(short.ant1 < 3), long.take(long.ant1 >= 3)], Storage(averaged=True)
    )
    steps = [FAST | {"interval": 3}, SLOW | {"interval": 6}]
    as_commands(obs, steps, residual_column="APART")
    as_chain(obs, steps)
    with tables.table(str(obs.ms), ack=False) as table:
        data, apart, chained = (
            np.concatenate([cell.ravel() for cell in table.getvarcol(name).values()])
            for name in ("DATA", "APART", "RESIDUAL_DATA")
        )
    assert rms(apart - chained) / 2 < ROUNDING_JY < rms(data - chained) / 100


def test_chain_resumes_into_a_new_set(obs):
    job = {"average_time": 2, "average_channels": 2}
    as_commands(obs, [FAST, SLOW], output_ms=obs.folder / "apart.ms", **job)
    job["output_ms"] = obs.folder / "new.ms"
    with pytest.raises(KeyboardInterrupt):
        as_chain(obs, [FAST, SLOW], listener=stop_beyond(40), **job)
    assert as_chain(obs, [FAST, SLOW], **job)["observations"][0]["resumed"]
    new, apart = (get_column(obs.folder / name, "DATA") for name in ("new.ms", "apart.ms"))
    assert rms(new - apart) < ROUNDING_JY


def test_sets_on_workers(obs):
    pytest.importorskip("distributed")
    second = shutil.copytree(obs.ms, obs.folder / "second.ms")
    steps = [{"interval": 5, "mode": "scalar"}, SLOW]
    as_commands(obs, steps, residual_column="APART")
    summary = as_chain(obs, steps, [obs.ms, second], workers=1)
    assert len(summary["earlier_steps"][0]["observations"]) == 2
    assert rms(get_column(second, "RESIDUAL_DATA") - obs["APART"]) < ROUNDING_JY


def test_history_has_the_commands_that_give_the_same(obs):
    as_chain(obs, [{"mode": "scalar", "interval": 5}, SLOW], keep="West", flag_invalid=True)
    residual, command = obs["RESIDUAL_DATA"], get_column(obs.ms / "HISTORY", "CLI_COMMAND")
    obs["RESIDUAL_DATA"] = 0 * residual
    for line in command["array"][-1].split(" && "):
        run_command(line, obs.folder)
    assert rms(obs["RESIDUAL_DATA"] - residual) < ROUNDING_JY


def test_dry_run_and_summary_tell_of_every_step(obs, blank_plots):
    config(obs.folder, FAST, SLOW)
    before = snapshot(obs.folder)
    plan = as_chain(obs, [FAST, SLOW], dry_run=True)
    assert snapshot(obs.folder) == before
    assert "obs.ms.solutions.step1.h5" in plan_table(plan)
    saved, page = obs.folder / "summary.json", obs.folder / "report.html"
    summary = as_chain(obs, [FAST, SLOW], summary=saved, report=page)
    jsonschema.validate(json.loads(saved.read_text()), SUMMARY_SCHEMA)
    (first,), (last,) = summary["earlier_steps"][0]["observations"], summary["observations"]
    assert summary["earlier_steps"][0]["settings"]["mode"] == "scalar-phase"
    assert (len(first["cells"]), len(last["cells"])) == (15 * 4, 3)
    assert first["cost_after"] > last["cost_after"]
    assert "obs.ms.solutions.step1.h5" in closing_table(summary)
    assert "obs.ms.solutions.step1.h5" in page.read_text()
    assert "--smooth 3" in page.read_text()
    assert judge(read_run(saved)).sentence == summary["verdict"]["sentence"]


def test_mistakes_are_refused_with_their_step_before_anything_is_written(obs):
    same = {"solutions": str(obs.folder / "same.h5")}
    obs.calibrate(**same | NO_COLUMNS)
    for steps, options, message in [
        ([FAST | same, SLOW | same], {}, "--solutions of step 1 writes this file too"),
        ([FAST, SLOW | {"tie": ["nowhere"]}], {}, "Step 2: --tie nowhere"),
        ([FAST | {"freeze": ["South"]}, SLOW], {}, "Step 1: --freeze"),
        ([FAST | same, SLOW], {"known": same["solutions"]}, "would overwrite the input"),
        (
            [FAST | same | {"initial": same["solutions"]}, SLOW],
            {"residual_column": "DATA"},
            "cannot save gains over those that it starts from",
        ),
        ([FAST | {"uv_max": 1}, SLOW], {"corrected_column": "DATA"}, "Step 1: .* get no gains"),
        ([FAST, SLOW], {"memory": "100MB"}, "of memory"),
    ]:
        with pytest.raises(InputError, match=message):
            as_chain(obs, steps, **options)
    assert not obs.has("RESIDUAL_DATA")
