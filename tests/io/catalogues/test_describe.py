import csv
import json

import pytest

from sagecal_cli.io.catalogues.describe import describe_sky
from tests.io.catalogues.samples import CLUSTERS, REGIONS, SAGECAL, saved


def test_a_catalogue_is_described_with_its_clusters(tmp_path):
    path = saved(tmp_path, SAGECAL)
    found = describe_sky(path, saved(tmp_path, "-1 2 P1 G2", "clusters"))
    assert json.loads(json.dumps(found, allow_nan=False)) == found
    counts = [found[key] for key in ("components", "directions", "ungrouped", "total_flux_jy")]
    assert counts == [3, 1, 1, 16.5]
    assert found["direction_table"][0]["flux_jy"] == 14
    assert found["sources"][2]["ra_deg"] == pytest.approx(345)
    assert [describe_sky(path)[key] for key in ("directions", "ungrouped")] == [0, 3]


@pytest.mark.parametrize(
    ("text", "names"), [(CLUSTERS, ["-1", "7"]), (REGIONS, ["North field", "South"])]
)
def test_a_file_of_directions_is_described_alone(tmp_path, text, names):
    found = describe_sky(saved(tmp_path, text))
    assert [entry["name"] for entry in found["direction_table"]] == names
    assert (found["components"], found["directions"]) == (0, 2)


def test_real_catalogues_give_the_figures_of_other_programs(shared):
    folder = shared / "real" / "catalogues"
    rows = list(csv.DictReader((folder / "expected.tsv").read_text().splitlines(), delimiter="\t"))
    assert rows
    for row in rows:
        clusters = folder / f"{row['file']}.cluster"
        found = describe_sky(folder / row["file"], clusters if clusters.exists() else None)
        assert found["format"] == row["format"], row
        assert found["components"] == int(row["components"]), row
        assert found["directions"] == int(row["patches"]), row
        # The table has eight digits of flux, and seven decimals of a degree.
        if found["components"]:
            assert found["total_flux_jy"] == pytest.approx(float(row["total_I_Jy"]), rel=1e-7), row
        first = (found["sources"] or found["points"])[0]
        for key in ("ra_deg", "dec_deg"):
            assert first[key] == pytest.approx(float(row[f"first_{key}"]), abs=1e-7), row
