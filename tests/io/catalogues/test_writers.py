"""What the writers do with a grouping that comes from another file."""

import pytest

from sagecal_cli.io.catalogues.read import read_sky
from sagecal_cli.workflows.sky import convert_sky
from tests.io.catalogues.samples import CLUSTERS, REGIONS, SAGECAL, members, saved


def convert(folder, grouping, name):
    notices = []
    clusters = saved(folder, grouping, "groups")
    convert_sky(saved(folder, SAGECAL), folder / name, clusters=clusters, listener=notices.append)
    return "\n".join(notice.text for notice in notices)


def test_sources_in_no_direction_are_not_written(tmp_path):
    assert "left out" in convert(tmp_path, "1 1 P3\n2 1 G2", "out.lsm")
    sky = read_sky(tmp_path / "out.lsm", tmp_path / "out.lsm.cluster")
    assert list(sky.sources.name) == ["G2", "P3"]
    assert members(sky) == {"1": ["P3"], "2": ["G2"]}


@pytest.mark.parametrize("name", ["out.lsm", "out.cluster", "out.skymodel"])
@pytest.mark.parametrize(("grouping", "lost"), [(REGIONS, True), (CLUSTERS, False)])
def test_the_loss_of_a_regions_point_gets_a_warning(tmp_path, name, grouping, lost):
    assert ("region's point" in convert(tmp_path, grouping, name)) == lost
