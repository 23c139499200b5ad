import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sagecal_cli.cli.dp3.parset import Keys, read_parset
from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import ignore
from tests.fuzzing import fuzzed

TEXT = """# A comment
msin = "my obs.ms"   # and another
steps=[a, b]

a.directions = [[A, B],
                [C]]
a.baseline = 'CS*#1=2'
a.mode = scalar\\
    # between
a.solint = 4
"""


def read(tmp_path, text, *words, listener=ignore, encoding="utf-8"):
    path = tmp_path / "job.parset"
    path.write_bytes(text.encode(encoding))
    return Keys(read_parset([str(path), *words], listener))


@pytest.mark.parametrize(
    ("ending", "encoding"), [("\n", "utf-8"), ("\r\n", "utf-8-sig"), ("\r\n", "utf-16")]
)
def test_comments_quotes_and_lists_over_several_lines_are_read(tmp_path, ending, encoding):
    keys = read(tmp_path, TEXT.replace("\n", ending), encoding=encoding)
    assert keys.items("msin") == ["my obs.ms"]
    assert keys.items("steps") == ["a", "b"]
    assert keys.lists("a.directions") == [["A", "B"], ["C"]]
    assert keys.text("a.baseline") == "CS*#1=2"
    assert (keys.text("a.mode"), keys.count("a.solint")) == ("scalar", 4)


def test_the_command_line_wins_and_a_key_repeated_in_the_file_is_named(tmp_path):
    notices = []
    keys = read(tmp_path, "a=1\nb=1\nb=2\nc=x\nc=x\n", "a=3", listener=notices.append)
    assert (keys.count("a"), keys.count("b")) == (3, 2)
    assert [(n.code, "line 3: b " in n.text) for n in notices] == [("dp3-key-repeated", True)]


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("a=1\nd.solint 4\n", 'line 2: "d.solint 4" is not of the form'),
        ("a=1 b=2\n", "line 1: .* is not of the form"),
        ("a='x\n", "line 1: a quote is not closed"),
        ("a=\0", "not a parset"),
    ],
)
def test_a_bad_line_is_named(tmp_path, text, said):
    with pytest.raises(InputError, match=f"job.parset.*{said}"):
        read(tmp_path, text)


@pytest.mark.parametrize(
    ("value", "reader", "said"),
    [
        ("3MHz", Keys.number, "Give a number"),
        ("0,5", Keys.number, "Give a number"),
        ("nan", Keys.number, "Give a number"),
        ("-1", Keys.count, "at least 0"),
        ("1.5", Keys.count, "whole number"),
        ("maybe", Keys.switch, "true or false"),
        ("[[a,b]", Keys.items, "brackets do not match"),
        ("[a,,b]", Keys.items, "spare comma"),
    ],
)
def test_a_bad_value_is_named_with_its_line(tmp_path, value, reader, said):
    with pytest.raises(InputError, match=f"(?s)job.parset, line 2: key=.*{said}"):
        reader(read(tmp_path, f"\nkey = {value}\n"), "key")


def test_a_missing_file_and_a_stray_word_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"none\.parset: No such file"):
        read_parset([str(tmp_path / "none.parset")], ignore)
    with pytest.raises(InputError, match='"b]" is not of the form key=value'):
        read_parset(["steps=[a,", "b]"], ignore)


@fuzzed(60)
@given(st.integers(0, len(TEXT)), st.integers(0, 4), st.text("[]=#'\",\\\n a", max_size=3))
def test_damage_never_ends_in_a_traceback(tmp_path_factory, start, length, put):
    with contextlib.suppress(InputError):
        keys = read(tmp_path_factory.getbasetemp(), TEXT[:start] + put + TEXT[start + length :])
        for key in list(keys.parset.values):
            assert all(map(all, keys.lists(key)))
