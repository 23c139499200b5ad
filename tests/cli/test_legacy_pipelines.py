"""Command lines with the flags of SAGECal's example scripts and of the LOFAR-EoR pipeline."""

import shutil

import numpy as np
import pytest
from casacore import tables
from scipy.interpolate import BPoly

import sagecal_cli
from sagecal_cli.io.solutions.global_text import write_global_solution
from tests.cli.test_legacy import run
from tests.observations import NOISE_JY, get_column, observe, rms, snapshot

FREQ_MHZ = np.array([140, 146, 150, 160])
STATIONS, TILES = 12, 3
FILES = "-s s.lsm -c s.cluster -F 0 -t 10 -n 1"
TUNING = "-e 4 -g 2 -l 10 -m 7 -j 5 -L 2 -H 30 -E 1"
MPI = f"-f '*.MS' {FILES} {TUNING} -A 10 -P 3 -G rho.txt -p zsol -V"


@pytest.fixture(scope="module")
def pristine(tmp_path_factory):
    root = tmp_path_factory.mktemp("legacy")
    folder = root / "job"
    folder.mkdir()
    for freq in FREQ_MHZ:
        observed = observe(root / str(freq), frequency=f"{freq}MHz", drift_bandwidth="400MHz")
        observed.ms.rename(folder / f"{freq}.MS")
    (folder / "s.lsm").write_text(
        "Pc1 8 0 0 50 0 0 6 0 0 0 0 0 0 0 0 150e6\nPc2 8 0 40 50 5 0 3 0 0 0 0 0 0 0 0 150e6\n"
        "Pn1 8 3 0 51 30 0 10 0 0 0 0 0 0 0 0 150e6\nPw1 7 51 0 49 20 0 5 0 0 0 0 0 0 0 0 150e6\n"
    )
    (folder / "s.cluster").write_text("4 1 Pc1 Pc2\n2 2 Pn1\n3 1 Pw1\n")
    (folder / "rho.txt").write_text("4 1 40 1\n2 2 20 1\n3 1 10 1\n")
    return folder


@pytest.fixture
def folder(pristine, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(pristine, tmp_path / "job"))
    return tmp_path / "job"


def error(ms, slots=range(10 * TILES)):
    """The rms error of what was subtracted, over the noise."""
    rows = np.isin(np.unique(get_column(ms, "TIME"), return_inverse=True)[1], slots)
    data, residual, true = (get_column(ms, name) for name in ("DATA", "CORRECTED_DATA", "TRUE"))
    return rms((data - residual - true)[rows]) / (NOISE_JY * 2**0.5)


def table(path, *shape):
    """Return a file's third line, and its numbers as (tile, ..., station, 8, column)."""
    numbers = np.loadtxt(path, skiprows=3)[:, 1:]
    header = path.read_text().splitlines()[2].split()
    return list(map(float, header)), numbers.reshape(-1, *shape, STATIONS, 8, numbers.shape[1])


def test_a_consensus_on_some_tiles_writes_the_polynomials_of_its_gains(folder):
    # As in dosage-mpi.sh, -k names no cluster. The sets have no LOFAR stations for -B.
    result = run(f"{MPI} -Q 2 -x 30 -B 1 -k 1 -K 1 -T 9 -W 0 -U 1")
    assert result.exit_code == 0
    assert "not corrected" in result.stderr
    assert "no beam" in result.stderr
    # Three terms for four sub-bands, with a third more unknowns, leave 0.117 of the noise.
    assert error("150.MS", range(10, 30)) < 0.15
    assert not get_column("150.MS", "CORRECTED_DATA")[:10].any()
    headers, local = zip(*(table(folder / f"{f}.MS.solutions") for f in FREQ_MHZ), strict=True)
    freq_mhz = np.array(headers)[:, 0]
    header, terms = table(folder / "zsol", 3)
    assert (header, len(terms)) == (pytest.approx([freq_mhz.mean(), 3, STATIONS, 3, 4]), TILES - 1)
    backwards = np.array(local)[..., [0, 2, 1, 3]]
    x = (freq_mhz - freq_mhz[0]) / np.ptp(freq_mhz)
    # The solver's gains are float32.
    np.testing.assert_allclose(
        BPoly(terms.swapaxes(0, 1)[:, None], [0, 1])(x), backwards, atol=1e-5
    )
    powers = (freq_mhz[:, None] / freq_mhz.mean() - 1) ** np.arange(3)
    saved = sorted(folder.glob("*.solutions"))
    for kind, basis in enumerate([powers, powers / np.linalg.norm(powers, axis=0)]):
        write_global_solution(folder / "other", saved, 3, kind)
        found = np.einsum("fn,tn...->ft...", basis, table(folder / "other", 3)[1])
        np.testing.assert_allclose(found, backwards, atol=1e-5)


def test_inverse_powers_are_sagecals_basis_3(folder):
    assert run(f"{MPI} -Q 3 -U 1 -T 1").exit_code == 0
    assert error("150.MS", range(10)) < 0.15
    headers, local = zip(*(table(folder / f"{f}.MS.solutions") for f in FREQ_MHZ), strict=True)
    ratio = np.array(headers)[:, 0] / np.mean(headers, axis=0)[0]
    basis = np.column_stack([ratio**0, ratio - 1, 1 / ratio - 1])
    found = np.einsum("fn,tn...->ft...", basis, table(folder / "zsol", 3)[1])
    np.testing.assert_allclose(found, np.array(local)[..., [0, 2, 1, 3]], atol=3e-6)


def test_without_the_global_solution_each_sub_band_subtracts_gains_of_its_own(folder):
    with tables.table("146.MS", readonly=False, ack=False) as ms:  # No polynomial has this step.
        step = np.exp(0.03j * (ms.getcol("ANTENNA1") - ms.getcol("ANTENNA2")))[:, None, None]
        for column in ("DATA", "TRUE"):
            ms.putcol(column, ms.getcol(column) * step)
    errors = []
    for flags in ("-U 1", "-U 0"):
        result = run(f"{MPI} -T 1 {flags}".replace("-P 3", "-P 2"))
        assert result.exit_code == 0
        errors.append(error("146.MS", range(10)))
    assert "keeps gains of its own" in " ".join(result.stderr.split())
    # Separate solves leave 0.135 of the noise.
    assert errors[0] > 0.5 and errors[1] < 0.15


def test_a_bandpass_line_with_whitening_is_a_fit_with_sagecals_taper_on_the_weights(folder):
    line = f"{FILES} {TUNING} -x 0 -y 1e6 -U 1 -k -99999 -a 0 -D 1 -d 140.MS"
    assert run(f"{line} -W 1 -O WHITE -p white.txt").exit_code == 0
    assert run(f"{line} -W 0 -O PLAIN -p plain.txt").exit_code == 0
    freq_hz = get_column("140.MS/SPECTRAL_WINDOW", "CHAN_FREQ")[0]
    with tables.table("140.MS", readonly=False, ack=False) as ms:
        length = np.outer(np.hypot(*ms.getcol("UVW").T[:2]), freq_hz / 299792458)
        taper = 1 / (1 + 1.8 * np.exp(-0.05 * length[..., None]))
        ms.putcol("WEIGHT_SPECTRUM", ms.getcol("WEIGHT_SPECTRUM") * taper**2)
    assert run(f"{line} -W 0 -p weighted.txt").exit_code == 0
    white, plain, weighted = (get_column("140.MS", c) for c in ("WHITE", "PLAIN", "CORRECTED_DATA"))
    assert rms(white - weighted) < 0.01 * rms(white - plain)


@pytest.mark.parametrize(
    ("flags", "native"),
    [
        ("-T 2", "--times 0:20"),
        ("-K 1", "--times 10:"),
        ("-W 1", "--whiten"),
        ("-X 0.1,1e-4,1,100,3 -u 2", "--spatial-order 1"),
        ("-D 2", "--consensus 3"),
        ("-D 3,0.5", "--consensus 3"),
    ],
)
def test_flags_are_translated(pristine, monkeypatch, flags, native):
    monkeypatch.chdir(pristine)
    assert f" {native} " in run(f"{MPI} {flags} --dry-run").stdout


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        ("-K 3", 0, "skips all the data"),
        ("-X 0.1,0,2,100,3 --dry-run", 0, "Not used: -X"),
        ("-K 2 -T 2", 2, "leaves no tile"),
        ("-X 0.1,0,1", 2, "not accepted"),
        ("-X 0.1,0,1,100,3 -D 3,0.5", 2, "diffuse"),
        ("-p s.lsm", 2, "overwrite the input"),
        ("-p 140.MS.solutions", 2, "Give -p another name"),
    ],
)
def test_what_cannot_be_done_is_told_and_nothing_is_written(folder, flags, status, message):
    before, result = snapshot(folder), run(f"{MPI} {flags}")
    assert result.exit_code == status
    assert message in " ".join(result.stderr.split())
    assert snapshot(folder) == before


def test_whitened_weights_never_judge_outliers(folder):
    with pytest.raises(sagecal_cli.InputError, match="--whiten"):
        sagecal_cli.calibrate("140.MS", sky="s.lsm", whiten=True, flag_outliers=True)
