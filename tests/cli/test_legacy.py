import shlex

import numpy as np
import pytest
from click.testing import CliRunner

from sagecal_cli.cli.main import program
from sagecal_cli.pipeline.identity import version_1
from tests.io.solutions.examples import GOLDEN
from tests.observations import CONVERGED
from tests.workflows.gain_jobs import FLOAT32, column, error, golden_ms

BASE = "legacy -s s.lsm -c s.cluster"
SKY = "--sky s.lsm --clusters s.cluster"
RESIDUAL = "--residual-column CORRECTED_DATA --corrected-column none"


def run(line):
    return CliRunner().invoke(program, shlex.split(line), catch_exceptions=False)


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("flags", "native"),
    [
        ("", f"calibrate a.ms {SKY} --interval 120 {RESIDUAL}"),
        (
            "-t10 -n 2 -x 30 -y 5000 -b 1 -B 5 -I IN -q 1 -p g.txt -W 0",
            f"calibrate a.ms {SKY} --data-column IN --beam full --threads 2 --interval 10 "
            f"--channels 1 --uv-min 30 --uv-max 5000 --initial ./1 {RESIDUAL} --solutions g.txt",
        ),
        (
            "-k -2 -o 0.01 -J 1 -O OUT",
            f"calibrate a.ms {SKY} --interval 120 --residual-column none --corrected-column OUT "
            "--correct-residual --correct -2 --correct-ridge 0.01 --correct-phases",
        ),
        ("-a 3", f"predict a.ms {SKY} --operation subtract --output-column CORRECTED_DATA"),
    ],
)
def test_flags_are_translated(flags, native):
    printed = run(f"{BASE} -d a.ms -j 1 {flags} --dry-run").stdout.replace(" --noise gaussian", "")
    assert printed == f"sagecal-cli {native}\n"


@pytest.mark.parametrize(
    ("flags", "native"),
    [
        ("-j 0", "--noise gaussian"),
        ("", "--noise student"),
        ("-A 10", "--noise student --consensus 2 --consensus-loose"),
        ("-A 5 -P 5 -Q 3 -U 1", "--noise student --consensus 5 --consensus-inverses 2"),
        ("-A 10 -P 3 -r 20 -Q 0 -U 1", "--noise student --consensus 3 --penalty 20"),
        ("-A 2 -G rho -U 1", "--noise student --consensus 2 --penalty 7=10 --penalty -2=0.5"),
    ],
)
def test_robust_and_consensus_flags_are_translated(tmp_path, flags, native):
    (tmp_path / "s.cluster").write_text("7 1 a\n-2 1 b\n")
    (tmp_path / "rho").write_text("1 1 10\n2 1 0.5\n")
    assert run(f"{BASE} -d a.ms {flags} --dry-run").stdout.endswith(f"{RESIDUAL} {native}\n")


def test_a_consensus_that_release_010_began_is_known_although_it_is_now_loose():
    strict = {"consensus": 2, "noise": "student"}
    known = version_1("calibrate", strict | {"consensus_loose": True}, None)
    assert known == strict | {"job": "calibrate"}


def test_consensus_over_several_folders_is_one_job(tmp_path):
    for name in ("a", "b"):
        (tmp_path / name / "obs.ms").mkdir(parents=True)
    (line,) = run(f"{BASE} -f '*/obs.ms' -A 5 --dry-run").stdout.splitlines()
    assert "a/obs.ms b/obs.ms" in line


@pytest.mark.parametrize("flags", ["-A 5 -r 0", "-P 3"])
def test_consensus_without_an_equivalent_is_refused(flags):
    assert run(f"{BASE} -d a.ms {flags} --dry-run").exit_code == 2


def test_tuning_flags_get_a_notice():
    result = run(f"{BASE} -d a.ms -e 4 -g 2 -l 10 -m 7 -R 0 --dry-run")
    assert "Not used: -e -g -l -m -R." in result.stderr


@pytest.mark.parametrize(
    "flags",
    ["-i 1", "-X 1,1,3,10,2", "-B 7", "-z x", "-t ten", "-Z 1"],
)
def test_what_has_no_equivalent_is_refused_by_name(flags):
    result = run(f"{BASE} -d a.ms {flags} --dry-run")
    assert (result.exit_code, result.stdout) == (2, "")
    assert flags.split()[0] in result.stderr


def test_a_list_and_a_pattern_give_each_measurement_set_its_solutions(tmp_path):
    for name in ("one/a.ms", "one/b.ms", "two/a.ms"):
        (tmp_path / name).mkdir(parents=True)
    (tmp_path / "list").write_text("one/a.ms\n\none/b.ms\n")
    words = shlex.split(run(f"{BASE} -f list -p g.txt --dry-run").stdout)
    assert (words[2:4], words[-1]) == (["one/a.ms", "one/b.ms"], "g.{ms}.txt")
    lines = run(f"{BASE} -f '*/*.ms' -p z.txt --dry-run").stdout.splitlines()
    assert [shlex.split(line)[-1] for line in lines] == ["one/{ms}.solutions", "two/{ms}.solutions"]
    assert run(f"{BASE} -f 'three/*.ms'").exit_code == 2


def test_initial_gains_are_found_under_the_names_that_a_list_saved_them_by(tmp_path):
    (tmp_path / "list").write_text("a.ms\nb.ms\n")
    assert "--initial ./g.txt" in run(f"{BASE} -f list -q g.txt --dry-run").stdout
    (tmp_path / "g.a.ms.txt").touch()
    assert "--initial './g.{ms}.txt'" in run(f"{BASE} -f list -q g.txt --dry-run").stdout


def test_under_mpirun_only_the_first_rank_works(monkeypatch):
    monkeypatch.setenv("OMPI_COMM_WORLD_RANK", "3")
    result = run(f"{BASE} -f '*.ms'")
    assert (result.exit_code, result.stdout) == (0, "")


def test_a_simulation_with_an_ignore_list_gives_what_sagecal_gives(tmp_path):
    path, rows, golden = golden_ms(tmp_path, "solutions")
    files = {"s": "lsm", "c": "cluster", "p": "txt", "z": "ignore"}
    flags = [f"-{flag} '{GOLDEN}/solutions.{suffix}'" for flag, suffix in files.items()]
    assert run(f"legacy -d golden.ms -a 1 -t 6 {' '.join(flags)}").exit_code == 0
    # Ten times SAGECal's own distance from a float64 sum.
    assert error(column(path, "CORRECTED_DATA", rows), golden["vis_sagecal_ignore"]) < 5e-7


@pytest.fixture
def job(obs, monkeypatch):
    """SAGECal's flags for the simulated observation, with one cluster in two chunks."""
    monkeypatch.chdir(obs.folder)
    (obs.folder / "s.lsm").write_text(
        "Pc1 8 0 0 50 0 0 6 0 0 0 0 0 0 0 0 150e6\nPc2 8 0 40 50 5 0 3 0 0 0 0 0 0 0 0 150e6\n"
        "Pn1 8 3 0 51 30 0 10 0 0 0 0 0 0 0 0 150e6\nPw1 7 51 0 49 20 0 5 0 0 0 0 0 0 0 0 150e6\n"
    )
    (obs.folder / "s.cluster").write_text("1 1 Pc1 Pc2\n2 2 Pn1\n3 1 Pw1\n")
    return "-d obs.ms -s s.lsm -c s.cluster -F 0 -t 10 -n 1 -p gains.txt"


def test_a_solve_converges_and_its_file_and_its_native_command_give_the_same(obs, job):
    solved = run(f"legacy {job} -e 4 -g 2 -l 10 -m 7 -j 1")
    assert solved.exit_code == 0
    # The second chunk adds a third to the unknowns.
    assert obs.error(residual="CORRECTED_DATA") < CONVERGED * (4 / 3) ** 0.5
    native = solved.stdout.splitlines()[0].partition("sagecal-cli ")[2]
    for line in (native.replace("CORRECTED_DATA", "AGAIN"), f"legacy {job} -a 3 -O AGAIN"):
        assert run(line).exit_code == 0
        np.testing.assert_allclose(obs["AGAIN"], obs["CORRECTED_DATA"], atol=FLOAT32)


def test_cluster_ids_may_change_between_a_solve_and_a_simulation(obs, job):
    assert run(f"legacy {job}").exit_code == 0
    clusters = obs.folder / "s.cluster"
    for text, status in (
        ("2 1 Pc1 Pc2\n1 2 Pn1\n-3 1 Pw1\n", 0),
        ("3 1 Pw1\n2 2 Pn1\n1 1 Pc1 Pc2\n", 0),
        ("7 1 Pw1\n8 2 Pn1\n9 1 Pc1 Pc2\n", 2),
    ):
        clusters.write_text(text)
        assert run(f"legacy {job} -a 3 -O AGAIN").exit_code == status
        np.testing.assert_allclose(obs["AGAIN"], obs["CORRECTED_DATA"], atol=FLOAT32)


def test_the_residual_is_corrected_alike_in_a_solve_and_a_simulation(obs, job):
    assert run(f"legacy {job} -k 2 -o 0.1").exit_code == 0
    assert run(f"legacy {job} -k 2 -o 0.1 -a 3 -O AGAIN").exit_code == 0
    np.testing.assert_allclose(obs["AGAIN"], obs["CORRECTED_DATA"], atol=FLOAT32)
    assert run(f"legacy {job} -k 2 -a 3 -O AGAIN").exit_code == 0
    assert error(obs["AGAIN"], obs["CORRECTED_DATA"]) > 0.05


def test_sagecals_flags_need_no_command_before_them():
    flags = "-d a.ms -s s.lsm -c s.cluster -t10 --dry-run"
    assert run(flags).stdout == run(f"legacy {flags}").stdout
    assert "--interval 10" in run(flags).stdout
