"""What crosses between Python and a kernel's machine code."""

import sys
import threading
from typing import NamedTuple

import numpy as np
import pytest

from sagecal_cli.kernels.cache import KERNELS
from sagecal_cli.kernels.runtime import called, keep_apart, kernel
from sagecal_cli.kernels.signatures import signature_of

LARGE = np.zeros(200_000)


class Corner(NamedTuple):
    row: int
    column: int


class Swapped(NamedTuple):
    column: int
    row: int


@called
def doubled(value):
    keep_apart()
    return 2 * value


@kernel
def element(values, at, factor):
    if at.row < 0:
        raise IndexError("before the first row")
    return doubled(values[at.row, at.column]) * factor, (at.row > 0, np.uint64(2**63), -at.column)


@kernel
def count_until_told(flags):
    """It cannot end before Python has run, unless it gives up."""
    flags[1] = 1
    count = 0
    while count < 10**10 and not is_told(flags, count):
        count += 1
    return count < 10**10


@called
def is_told(flags, count):
    """The compiler cannot see that this leaves the first flag alone."""
    keep_apart()
    flags[count % 2 + 2] = count
    return flags[(count % 2) * 4]


VALUES = np.arange(12, dtype=np.float32).reshape(3, 4)
GOOD = VALUES, Corner(1, 2), 0.5


def entry():
    return KERNELS[f"{__name__}:element"].entry_for(GOOD)


def read_only(values):
    return np.broadcast_to(values, values.shape)


def test_results_and_errors_come_back_as_python_has_them():
    assert repr(element(*GOOD)) == f"(6.0, (True, {2**63}, -2))"
    assert element(VALUES, Corner(np.int64(0), 1), np.float64(3)) == (6, (False, 2**63, -1))
    with pytest.raises(IndexError, match="before the first row"):
        element(VALUES, Corner(-1, 0), 0.5)
    with pytest.raises(OverflowError):
        element(VALUES, Corner(2**70, 0), 0.5)


OTHERS = [
    (VALUES.astype(np.float64), *GOOD[1:]),
    (VALUES.astype(np.int32), *GOOD[1:]),
    (np.asfortranarray(VALUES), *GOOD[1:]),
    (VALUES[::-1], *GOOD[1:]),
    (read_only(VALUES), *GOOD[1:]),
    (VALUES[None], *GOOD[1:]),
    (VALUES, Swapped(2, 1), 0.5),
    (VALUES, (1, 2), 0.5),
    (VALUES, Corner(True, 2), 0.5),
    (VALUES, Corner(1, 2), 1),
    (VALUES, Corner(1, 2), np.float32(1)),
    GOOD[:2],
    (*GOOD, 1),
]


@pytest.mark.parametrize("arguments", OTHERS)
def test_machine_code_never_gets_arguments_of_another_signature(arguments):
    assert entry()(arguments) is NotImplemented
    assert signature_of(arguments) != signature_of(GOOD)


@pytest.mark.parametrize(
    "values", [VALUES.astype(">f4"), VALUES.tolist(), None, VALUES.astype("O")]
)
def test_what_no_kernel_takes_is_a_type_error(values):
    entry()
    with pytest.raises(TypeError, match="a kernel cannot take"):
        element(values, *GOOD[1:])


def test_another_layout_gets_its_own_code():
    assert element(read_only(VALUES[::-1, ::2]), Swapped(1, 0), 1)[0] == 20
    assert element(*GOOD)[0] == 6


def test_calls_leave_no_references():
    call, watched = entry(), (*GOOD, NotImplemented, True)
    before = [sys.getrefcount(each) for each in watched]
    for _ in range(1000):
        call(GOOD), call(GOOD[:2])
    assert [sys.getrefcount(each) for each in watched] == pytest.approx(before, abs=100)
    result = call(GOOD)
    assert sys.getrefcount(result) <= 2


def test_python_runs_while_a_kernel_does():
    flags = np.zeros(5, np.int64)

    def tell():
        while not flags[1]:
            pass
        flags[0] = 1

    assert count_until_told(np.ones(5, np.int64))  # This loads it.
    thread = threading.Thread(target=tell)
    thread.start()
    assert count_until_told(flags)
    thread.join()


def test_an_address_of_this_process_is_never_compiled_in():
    with pytest.raises(TypeError, match="large global array"):
        kernel(lambda index: LARGE[index])(0)


def test_closures_of_one_source_are_told_apart():
    def adding(number):
        return kernel(lambda value: value + number)

    assert [adding(number)(1) for number in (1, 2)] == [2, 3]
