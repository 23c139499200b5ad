import gzip

import numpy as np
import pytest

from sagecal_cli.core import limits
from sagecal_cli.core.errors import InputError
from sagecal_cli.io.catalogues.read import read_sky
from tests.io.catalogues import samples
from tests.io.catalogues.samples import CATALOGUES, assert_same_sources, members, read, saved

WAYS_TO_SAVE = {
    "byte order mark": lambda text: "\ufeff" + text,
    "utf-16": lambda text: text.encode("utf-16"),
    "windows": lambda text: text.replace("\n", "\r\n"),
    "old mac": lambda text: text.replace("\n", "\r"),
    "tabs": lambda text: text.replace(" ", "\t"),
    "no-break spaces": lambda text: text.replace(" ", "\xa0"),
    "typeset minus": lambda text: text.replace("-", "−"),
    "blank lines": lambda text: "\n" + text.replace("\n", "\n \n,,,\n"),
    "no last line end": str.rstrip,
    "indented": lambda text: "  " + text.replace("\n", "\n  "),
    "trailing commas": lambda text: text.replace("\n", ",,\n"),
    "code fence": lambda text: f"```text\n{text}```\n",
    "title": lambda text: "Deep field, third pass\n\n" + text,
    "trailing comment": lambda text: text.rstrip() + "  # checked, twice\n",
}


@pytest.mark.parametrize("way", WAYS_TO_SAVE)
@pytest.mark.parametrize("format", CATALOGUES)
def test_a_catalogue_reads_the_same_however_it_is_saved(tmp_path, format, way):
    expected, _ = read(tmp_path, CATALOGUES[format])
    found, _ = read(tmp_path, WAYS_TO_SAVE[way](CATALOGUES[format]))
    assert_same_sources(found.sources, expected.sources)
    assert members(found) == members(expected)


@pytest.mark.parametrize("way", WAYS_TO_SAVE)
@pytest.mark.parametrize("grouping", [samples.CLUSTERS, samples.REGIONS], ids=["clusters", "ds9"])
def test_directions_read_the_same_however_they_are_saved(tmp_path, grouping, way):
    expected, _ = read(tmp_path, samples.SAGECAL, grouping)
    found, _ = read(tmp_path, samples.SAGECAL, WAYS_TO_SAVE[way](grouping))
    assert members(found) == members(expected)


@pytest.mark.parametrize("format", CATALOGUES)
def test_a_file_that_is_read_in_many_parts_has_no_seam(tmp_path, format):
    expected, _ = read(tmp_path, CATALOGUES[format])
    header, rows = CATALOGUES[format].split("\n", 1)
    # Thousands of rows, in megabytes of text, and the last rows have no spectral terms.
    rows = rows.replace("\n", f"{' ' * 200}\n")
    last = rows.splitlines(keepends=True)[-1]
    found, _ = read(tmp_path, f"{header}\n{rows * 3000}{last * 4000}")
    index = np.concatenate([np.tile([0, 1, 2], 3000), np.full(4000, 2)])
    assert_same_sources(found.sources, expected.sources.take(index))


@pytest.mark.parametrize("format", CATALOGUES)
def test_letter_case_changes_only_the_names(tmp_path, format):
    expected, _ = read(tmp_path, CATALOGUES[format])
    found, _ = read(tmp_path, CATALOGUES[format].swapcase())
    np.testing.assert_array_equal(found.sources.major_rad, expected.sources.major_rad)
    np.testing.assert_array_equal(found.sources.spectral_terms, expected.sources.spectral_terms)


def test_accented_names_match_across_encodings(tmp_path):
    catalogue = samples.SAGECAL.replace("P3", "Pléiades").encode("cp1252")
    sky, _ = read(tmp_path, catalogue, samples.CLUSTERS.replace("P3", "Ple\u0301iades"))
    assert members(sky)["7"] == ["Pléiades"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("# nothing\n", "only comments"),
        ("Dear colleague,\n", "line 1: .* not the start of a catalogue"),
        (gzip.compress(samples.SAGECAL.encode(), mtime=0), "binary data"),
        ("format = Name, Ra, Dec, I\n", "no usable source"),
        (samples.CLUSTERS, "--clusters"),
        (samples.REGIONS, "--clusters"),
        (samples.SAGECAL + "x" * 2_000_000, "line 5: .* limit of 100,000 characters"),
    ],
    ids=lambda value: str(value[:12]),
)
def test_what_is_not_a_catalogue_is_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def test_a_missing_file_gets_a_suggestion(tmp_path):
    saved(tmp_path, "", "field.skymodel")
    with pytest.raises(InputError, match=r'Did you mean "field\.skymodel"'):
        read_sky(tmp_path / "feild.skymodel")
    with pytest.raises(InputError, match="Is a directory"):
        read_sky(tmp_path)


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "sparse").open("wb") as file:
        file.truncate(limits.MAX_FILE_BYTES + 1)
    with pytest.raises(InputError, match="limit of 4 GB"):
        read_sky(tmp_path / "sparse")


def test_too_many_lines_are_refused_before_any_is_parsed(tmp_path):
    with pytest.raises(InputError, match="limit of 10,000,000 lines"):
        read(tmp_path, "?\n" * (limits.MAX_SOURCES + 1))


def test_a_cluster_may_have_a_very_long_line(tmp_path):
    names = [f"P{k:0400}" for k in range(3000)]
    catalogue = "#format: name ra_d dec_d i\n" + "".join(f"{name} 10 20 1\n" for name in names)
    sky, _ = read(tmp_path, catalogue, f"1 1 {' '.join(names)}\n")
    assert members(sky) == {"1": names}
