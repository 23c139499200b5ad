import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sagecal_cli import InputError
from sagecal_cli.core.events import Extent
from sagecal_cli.options.calibrate import CalibrateSettings
from sagecal_cli.options.schema import build, options_of, values_of

CONFIG = 'interval = "5min"\nuv-min = 30\nkeep = ["A", "B"]\ncorrect-residual = true\n'


@pytest.fixture
def configured(tmp_path):
    def load(content, **flags):
        path = tmp_path / "job.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return build(CalibrateSettings, {"config": path} | flags)

    return load


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_flags_win_over_the_configuration(configured, encoding):
    content = CONFIG.replace("\n", "\r\n").encode(encoding)
    result = configured(content, keep="C", correct_residual=False)
    assert (result.cells.interval, result.cells.uv_min) == (Extent(300, "s"), 30)
    assert (result.output.keep, result.output.correct_residual) == (("C",), False)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("chanels = 4", r'job.toml, line 5: .*Did you mean "channels"'),
        ("mode = 'ful'", r'job.toml, line 5: .*Did you mean "full"'),
        ("[solver]", "line 5"),
        ("channels = 2MHz", "line 5"),
        ("threads = true", "whole number"),
        ("sky = ['a', 'b']", "--sky a b: give one value"),
        ("format-version = 2", "Upgrade"),
        ("quiet = true", "on the command line"),
    ],
)
def test_fault_in_the_configuration_is_placed(configured, line, message):
    with pytest.raises(InputError, match=message):
        configured(CONFIG + line + "\n")


@pytest.mark.parametrize(("text", "size"), [("4GB", 4e9), ("1.5 GiB", 3 * 2**29), ("2g", 2**31)])
def test_memory_has_decimal_and_binary_units(text, size):
    assert build(CalibrateSettings, {"memory": text}).resources.memory == size


def test_memory_below_a_byte_is_still_a_limit():
    assert build(CalibrateSettings, {"memory": "0.5"}).resources.memory == 1


@pytest.mark.parametrize("digits", [305, 400])
@pytest.mark.parametrize(
    ("name", "unit"), [("memory", "GB"), ("interval", "h"), ("channels", "MHz")]
)
def test_quantity_that_overflows_is_refused(configured, name, unit, digits):
    with pytest.raises(InputError, match=rf"job\.toml.*--{name} 9+{unit}: give "):
        configured(f'{name} = "{"9" * digits}{unit}"')


@settings(derandomize=True, deadline=None, max_examples=400)
@given(
    st.sampled_from([item.name for item in options_of(CalibrateSettings)]),
    st.text() | st.from_regex(r"-?\d{1,4}(\.\d)?(s|min|MHz|GB|=2)?", fullmatch=True) | st.floats(),
)
def test_any_value_is_refused_or_survives_a_round_trip(name, value):
    try:
        first = build(CalibrateSettings, {name: value})
    except InputError:
        return
    assert values_of(build(CalibrateSettings, values_of(first))) == values_of(first)


def test_the_format_version_may_be_in_quotes(configured):
    assert configured(CONFIG + 'format-version = "1"\n') == configured(CONFIG)
