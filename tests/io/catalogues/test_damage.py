"""However a file is damaged, it gives a sound sky or an InputError."""

import contextlib
import dataclasses
import json
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sagecal_cli.core.errors import InputError
from sagecal_cli.io.catalogues.clusters import read_ignore_list, read_rho
from sagecal_cli.io.catalogues.describe import describe_sky
from sagecal_cli.io.catalogues.shapelets import read_shapelet
from sagecal_cli.io.station_table import read_station_table
from sagecal_cli.options.calibrate import CalibrateSettings
from sagecal_cli.options.config import read_config
from sagecal_cli.options.schema import build
from tests.fuzzing import fuzzed
from tests.io.catalogues import samples
from tests.io.catalogues.samples import GOLDEN, read, saved

pytestmark = pytest.mark.slow

PIECES = [
    *",; \t\n#\"'[]()={}:.-+|\x00\x1c\x85°é²٣",
    *["", "nan", "inf", "1e308", "1e-320", "0", "-0", "-5", "9" * 5000, "deg", "fixed", "dummy"],
    *["format = ", "Name", "Ra", "RefType", "sun", "shapelet", "IShapelet", "S", "point", "box"],
]
STATIONS = "Our array\nA,3826896.5,460979.25,5064657\nB,3826979,-460897.5,5064602.75\n"
CONFIG = """\
format-version = 1
sky = "a.skymodel"
interval = "5min"  # or a count
subintervals = ["A=2", "B=4"]
uv-min = 30.5
memory = "1GB"
correct-residual = true
"""
EDITS = st.lists(
    st.tuples(st.integers(0, 400), st.integers(0, 3), st.sampled_from(PIECES)), max_size=4
)


def damaged(text, edits):
    tokens = re.findall(r"\w+|\W", text)
    for start, length, piece in edits:
        start %= len(tokens) or 1
        tokens[start : start + length] = [piece]
    return "".join(tokens)


def check_catalogue(folder, text, clusters=None):
    sky, _ = read(folder, text, clusters)
    for field in dataclasses.fields(sky.sources):
        values = getattr(sky.sources, field.name)
        assert values.dtype == object or np.isfinite(values).all()
    assert ((sky.sources.ra_rad >= 0) & (sky.sources.ra_rad < 2 * np.pi)).all()
    assert (np.abs(sky.sources.dec_rad) <= np.pi / 2).all()
    assert all(sky.sources.name)
    assert len({each.name for each in sky.directions}) == len(sky.directions) > 0
    for each in sky.directions:
        assert len(each.sources)
        assert np.isfinite(each.ra_rad + each.dec_rad)


def check_grouping(folder, text):
    json.dumps(describe_sky(saved(folder, text)), allow_nan=False)
    check_catalogue(folder, samples.SAGECAL, text)


def check_config(folder, text):
    build(CalibrateSettings, {"config": saved(folder, text)})


CATALOGUES = samples.CATALOGUES | samples.OTHER_CATALOGUES
PARSERS = {name: (text, check_catalogue) for name, text in CATALOGUES.items()} | {
    "rotation": ((GOLDEN / "spectrum_rm.skymodel").read_text(), check_catalogue),
    "clusters": (samples.CLUSTERS, check_grouping),
    "ds9": (samples.REGIONS, check_grouping),
    "modes": ((GOLDEN / "S1.fits.modes").read_text(), lambda f, t: read_shapelet(saved(f, t))),
    "stations": (STATIONS, lambda folder, text: read_station_table(saved(folder, text))),
    "config": (CONFIG, check_config),
    "ignore": ("1\n-2\n", lambda folder, text: read_ignore_list(saved(folder, text))),
    "rho": ("1 1 5.0\n-2 2 3 0.1\n", lambda folder, text: read_rho(saved(folder, text))),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("parser", PARSERS)
@fuzzed(60)
@given(edits=EDITS)
def test_damage_never_crashes_a_parser(tmp_path_factory, parser, edits):
    text, check = PARSERS[parser]
    with contextlib.suppress(InputError):
        check(tmp_path_factory.getbasetemp(), damaged(text, edits))


@pytest.mark.parametrize("parser", PARSERS)
def test_samples_are_sound_before_the_damage(tmp_path, parser):
    text, check = PARSERS[parser]
    assert damaged(text, []) == text
    check(tmp_path, text)


def test_configuration_with_an_endless_integer_is_refused(tmp_path):
    with pytest.raises(InputError, match="not TOML"):
        read_config(saved(tmp_path, f"sweeps = {'9' * 5000}"))
