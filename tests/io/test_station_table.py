import numpy as np
import pytest

from sagecal_cli.core.errors import InputError
from sagecal_cli.io.station_table import read_station_table

POSITIONS_M = [[3826896.5, 460979.25, 5064657.0], [3826979.0, -460897.5, 5064602.75]]


def read(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "stations.txt"
    path.write_bytes(text.encode(encoding))
    return read_station_table(path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "latin-1"])
@pytest.mark.parametrize(
    "text",
    [
        "# ITRF\nA 3826896.5  460979.25 5064657\n\nÖ\t3826979\t\t-460897.5\t5064602.75 # far\n",
        'A,3826896.5,460979.25,5064657,\r\n"Ö", 3.826979e6, -460897.5, 5064602.75\r\n,,,\r\n',
        "sep=,\nOur 2 stations,,,\nA,3826896.5,460979.25,5064657\nÖ,3826979,-460897.5,5064602.75",
        "A;3826896,5;460979,25;5064657\nÖ;3826979;-460897,5;5064602,75",
        "Our array\nid,Z (m),X (m),Y (m),Station\n1,5064657,3826896.5,460979.25,A\n"
        "2,5064602.75,3826979,-460897.5,Ö\n",
    ],
)
def test_the_usual_spellings_give_the_same_stations(tmp_path, text, encoding):
    stations = read(tmp_path, text, encoding)
    assert stations.names == ("A", "Ö")
    np.testing.assert_array_equal(stations.position_m, POSITIONS_M)


def test_stations_without_names_are_numbered(tmp_path):
    text = "\n".join(" ".join(map(str, position)) for position in POSITIONS_M)
    assert read(tmp_path, text).names == ("ST000", "ST001")


@pytest.mark.parametrize(
    ("second_line", "message"),
    [
        ("B 10 20 0", "line 2: .* not on the surface"),
        ("B 3826979 nan 5064602", "line 2: .* not on the surface"),
        ("B 3826979 north 5064602", "line 2: .* not three numbers"),
        ("A 3826979 460897 5064602", "line 2: .* used twice"),
        ("B 3826979 460897 5064602 25", "line 2: expected 3 or 4"),
        ("", "fewer than two"),
    ],
)
def test_a_bad_table_is_refused_with_its_line(tmp_path, second_line, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, f"A 3826896 460979 5064657\n{second_line}\n")


@pytest.mark.parametrize("first_line", ["C,#N/A,460979,5064657", "C 10 20 0"])
def test_a_damaged_first_row_is_no_title(tmp_path, first_line):
    with pytest.raises(InputError, match="line 1"):
        read(tmp_path, f"{first_line}\nA 3826896 460979 5064657\nB 3826979 460897 5064602\n")


def test_stations_are_read_up_to_the_limit(tmp_path):
    row = "3826896 460979 5064657\n"
    assert len(read(tmp_path, row * 8192)) == 8192
    with pytest.raises(InputError, match="limit of 8,192 stations"):
        read(tmp_path, row * 8193)
