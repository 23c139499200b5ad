import pytest

import sagecal_cli
from tests.observations import HEADER, ROWS


@pytest.fixture
def catalogue(tmp_path):
    (path := tmp_path / "sky.skymodel").write_text(HEADER + "".join(ROWS.values()))
    return path


def test_patches_are_chosen_joined_and_named_in_the_order_given(catalogue):
    west, joined = sagecal_cli.read_sky(catalogue, patches=["W=West", "N*,Centre"]).directions
    assert (west.name, west.sources.tolist()) == ("W", [3])
    assert (joined.name, joined.sources.tolist()) == ("N*,Centre", [0, 1, 2])
    centre, north, _ = sagecal_cli.read_sky(catalogue).directions
    assert centre.dec_rad < joined.dec_rad < north.dec_rad


@pytest.mark.parametrize(
    ("patches", "said"),
    [
        (["Nort"], 'no patch "Nort". Did you mean "North"'),
        (["North,West", "West"], '"West" is in North,West too'),
        (["A=North", "A=West"], 'two directions are called "A"'),
    ],
)
def test_doubtful_patches_are_refused(catalogue, patches, said):
    with pytest.raises(sagecal_cli.InputError, match=said):
        sagecal_cli.read_sky(catalogue, patches=patches)
