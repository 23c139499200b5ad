"""From SAGECal's flags to native commands. Nothing is written here."""

import glob
import math
import shlex
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from sagecal_cli.cli.legacy_flags import FLAGS, Given
from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import Listener, info, listing, open_text, warning
from sagecal_cli.options.data import DataSettings
from sagecal_cli.options.schema import words_of
from sagecal_cli.pipeline.safeguards import for_ms

_OPERATIONS = {1: "replace", 2: "add", 3: "subtract"}
_BEAMS = (None, "array", "full", "element", "array", "full", "element")
_ROBUST_SOLVERS = (2, 3, 5, 6)
_CONSENSUS_FLAGS = "APrGQUX"


@dataclass(frozen=True)
class Native:
    """A native command. ``options`` are the workflow's keywords.

    ``global_solution`` is the file for the polynomials of a consensus, which no option names.
    """

    command: str
    ms: list[str]
    options: dict[str, Any]
    global_solution: Path | None = None

    def __str__(self) -> str:
        return shlex.join(["sagecal-cli", self.command, *self.ms, *words_of(self.options)])


def is_mpi(given: Given) -> bool:
    """Whether -f is sagecal-mpi's pattern, and not sagecal's file of names."""
    return "f" in given and "d" not in given and not Path(given["f"]).is_file()


def translate(given: Given, listener: Listener) -> list[Native]:
    """Return the commands that do the job: one, unless solutions go to several folders."""
    if not ("s" in given and "c" in given and ("d" in given) != ("f" in given)):
        raise InputError("Give -s SKY, -c CLUSTERS, and either -d MS or -f LIST.")
    paths = _measurement_sets(given)
    options = {"sky": given["s"], "clusters": given["c"]}
    options |= {"gaussian_widths": _gaussian_widths(Path(given["s"]), listener)}
    options |= {"data_column": given["I"] if given.changed("I") else None}
    options |= {"beam": _beam(given, paths, listener), "threads": given["n"]}
    options |= {"times": _times(given)}
    if _skips_all(given, paths, listener):
        return []
    reason = "No diagnostics are made, and there is no diffuse model."
    if given["D"] == 1:
        reason = "No leverage is computed, as in SAGECal 0.8, so -O gets the usual output."
    _unused(given.changed("D"), reason, listener)
    if given["a"]:
        options |= _simulation(given, paths, listener) | _correction(given, listener)
        return [_native("predict", paths, options)]
    given = _with_known_cluster(given, listener)
    options |= _solve(given, paths, listener) | _columns(given) | _correction(given, listener)
    options |= _noise(given) | _consensus(given, listener)
    global_solution = Path(given["p"]) if is_mpi(given) and given["A"] > 1 and given["p"] else None
    return [
        replace(
            _native("calibrate", some, options | {"solutions": name}),
            global_solution=global_solution,
        )
        for name, some in _saved_solutions(given, paths, listener).items()
    ]


def _native(command: str, paths: list[str], options: dict[str, Any]) -> Native:
    given = {key: value for key, value in options.items() if value not in (None, [])}
    return Native(command, paths, given)


def _measurement_sets(given: Given) -> list[str]:
    if "d" in given:
        return [given["d"]]
    if is_mpi(given):
        paths = sorted(glob.glob(given["f"]))  # noqa: PTH207 (Path.glob refuses absolute patterns)
    else:
        try:
            with open_text(Path(given["f"])) as file:
                lines = file.read().splitlines()
            if any("\0" in line for line in lines):
                raise OSError("this is binary data")
        except OSError as error:
            reason = error.strerror or error
            raise InputError(f"{given['f']}: {reason}.\nGive -f a text file of names.") from error
        paths = [line.strip() for line in lines if line.strip()]
    if not paths:
        raise InputError(
            f"-f {given['f']}: this names no Measurement Set.\n"
            "Give a file with a name on each line, or a pattern in quotes."
        )
    return paths


def _beam(given: Given, paths: list[str], listener: Listener) -> str | None:
    """SAGECal takes each station of a set that is not LOFAR's for a dipole, with no array beam."""
    beam, sets = _BEAMS[given["B"]], [Path(path) for path in paths]
    if beam == "array" and all(
        (path / "ANTENNA").is_dir() and not (path / "LOFAR_ANTENNA_FIELD").exists() for path in sets
    ):
        from sagecal_cli.io.ms.measurement_set import MeasurementSet

        with MeasurementSet(sets[0]) as ms:
            if "LOFAR_ANTENNA_FIELD" in ms.table.keywordnames():  # It refers to another set's.
                return beam
        text = (
            f"-B {given['B']}: {paths[0]} has no table LOFAR_ANTENNA_FIELD. As in SAGECal, the job "
            "goes on with no beam."
        )
        listener(warning("legacy-no-array-beam", text, ms=paths[0]))
        return None
    return beam


def _times(given: Given) -> str | None:
    first, stop = (max(given[letter], 0) * given["t"] for letter in "KT")
    if stop and first >= stop:
        raise InputError(
            f"-K {given['K']} -T {given['T']}: this leaves no tile.\n"
            "-T counts from the first tile of the data, so give it a number above -K."
        )
    return f"{first}:{stop or ''}" if first or stop else None


def _skips_all(given: Given, paths: list[str], listener: Listener) -> bool:
    """SAGECal ends well if -K is past the data, and scripts that count tiles rely on that."""
    if given["K"] <= 0:
        return False
    from sagecal_cli.io.ms.measurement_set import MeasurementSet

    for path in paths:
        if not Path(path, "table.dat").exists():  # The native command says what is wrong.
            return False
        with MeasurementSet(path) as ms:
            times_s = {t for each in ms.observations(DataSettings()) for t in each.slot_time_s}
        if len(times_s) > given["K"] * given["t"]:
            return False
    text = (
        f"-K {given['K']} skips all the data, whose {len(times_s)} time slots are "
        f"{math.ceil(len(times_s) / given['t'])} tile(s). As in SAGECal, nothing is solved or "
        "written. Give a lower -K."
    )
    listener(warning("legacy-all-skipped", text, slots=len(times_s)))
    return True


def _cluster_names(given: Given) -> list[str] | None:
    """Return the ids in -c, if it is a cluster file that can be read more than once."""
    from sagecal_cli.io.catalogues.clusters import read_clusters, recognises
    from sagecal_cli.io.catalogues.text import TextFile

    if Path(given["c"]).is_file() and recognises(file := TextFile(given["c"])):
        return [cluster.name for cluster in read_clusters(file)]
    return None


def _with_known_cluster(given: Given, listener: Listener) -> Given:
    """SAGECal corrects nothing if -k is no cluster's id, as in its own dosage-mpi.sh."""
    names = _cluster_names(given) if given.changed("k") else None
    if names is None or str(given["k"]) in names:
        return given
    text = (
        f"-k {given['k']}: {given['c']} has no cluster with this id, only {listing(names, 5)}. "
        "As in SAGECal, the residual is not corrected."
    )
    listener(warning("legacy-unknown-cluster", text, cluster=given["k"]))
    return Given({letter: value for letter, value in given.items() if letter != "k"})


def _gaussian_widths(sky: Path, listener: Listener) -> str | None:
    """SAGECal 0.8 takes every size for a full width, whichever program wrote it."""
    from sagecal_cli.io.catalogues import sagecal
    from sagecal_cli.io.catalogues.read import format_of, opened

    if not sky.is_file():
        return "full" if sky.exists() else None  # A pipe can be read only once.
    with opened(sky, listener) as file:
        legends = (sagecal.declares_half_widths(line) for _, line in file.lines())
        if format_of(file) != "sagecal" or not any(legends):
            return None
    text = (
        f"{sky}: its header is that of a program that writes half widths. As in SAGECal 0.8, they "
        "are taken for full widths, so any Gaussian is half its size. To double them, run the "
        "native command without --gaussian-widths."
    )
    listener(warning("half-widths-kept", text, file=str(sky)))
    return "full"


def _unused(flags: list[str], reason: str, listener: Listener) -> None:
    if flags:
        listener(info("legacy-flags-unused", f"Not used: {' '.join(flags)}. {reason}", flags=flags))


def _one_for_each(name: str) -> Path:
    """Return the name that ``-p name`` takes with several Measurement Sets."""
    path = Path(name)
    return path.parent / f"{path.stem}.{{ms}}{path.suffix}"


def _to_read(name: str, paths: list[str]) -> str:
    """Return the name of solutions, or that of each Measurement Set's own if they were so saved."""
    each = _one_for_each(name)
    saved = len(paths) > 1 and any(for_ms(each, Path(path)).exists() for path in paths)
    return str(each) if saved else name


def _simulation(given: Given, paths: list[str], listener: Listener) -> dict[str, Any]:
    from sagecal_cli.io.catalogues.clusters import read_ignore_list

    tuning = [letter for letter in given if FLAGS[letter].fate == "tuning"]
    for_solving = [letter for letter in given if letter in "qxybwjW" + _CONSENSUS_FLAGS]
    _unused([f"-{letter}" for letter in tuning + for_solving], "-a solves nothing.", listener)
    options = {"operation": _OPERATIONS[given["a"]], "output_column": given["O"]}
    options["exclude"] = read_ignore_list(given["z"]) if "z" in given else None
    if "p" not in given:
        if given.changed("k"):
            raise InputError("-k corrects with solutions.\nGive them with -p, or leave out -k.")
        _unused(["-t"] * ("t" in given), "Without -p there are no tiles.", listener)
        return options
    return options | {"solutions": _to_read(given["p"], paths), "interval": given.get("t")}


def _solve(given: Given, paths: list[str], listener: Listener) -> dict[str, Any]:
    if "z" in given:
        raise InputError("-z leaves clusters out of a simulation only.\nGive -a, or leave out -z.")
    tuning = [f"-{letter}" for letter in given if FLAGS[letter].fate == "tuning"]
    _unused(tuning, "The solver here runs until it has converged.", listener)
    channels = 1 if given["b"] else None
    if given["N"] and given.changed("w"):
        channels = _channels_per_band(paths[0], given["w"])
        _unused(given.changed("b"), "The mini-bands of -w are solved instead.", listener)
    else:
        _unused(given.changed("w"), "As in SAGECal, mini-bands need -N.", listener)
    return {
        "interval": given["t"],
        "channels": channels,
        "uv_min": f"{given['x']:.15g}" if given.changed("x") else None,
        "uv_max": f"{given['y']:.15g}" if given.changed("y") else None,
        "whiten": True if given["W"] else None,
        "initial": given["q"] and _as_file(_to_read(given["q"], paths)),
    }


def _as_file(name: str) -> str:
    """Keep --initial from taking a file's name for a number."""
    return f"./{name}" if Path(name).name == name else name


def _channels_per_band(path: str, band_count: int) -> int:
    from sagecal_cli.io.ms.measurement_set import MeasurementSet

    with MeasurementSet(path) as ms:
        return math.ceil(len(ms.observations(DataSettings())[0].freq_hz) / band_count)


def _columns(given: Given) -> dict[str, Any]:
    """SAGECal has one output: the residual, which -k corrects."""
    if given.changed("k"):
        return {"residual_column": "none", "corrected_column": given["O"], "correct_residual": True}
    return {"residual_column": given["O"], "corrected_column": "none"}


def _correction(given: Given, listener: Listener) -> dict[str, Any]:
    if not given.changed("k"):
        _unused(given.changed("oJ"), "Without -k nothing is corrected.", listener)
        return {}
    return {
        "correct": str(given["k"]),
        "correct_ridge": given["o"] if given.changed("o") else None,
        "correct_phases": True if given["J"] else None,
    }


def _noise(given: Given) -> dict[str, Any]:
    return {"noise": "student" if given["j"] in _ROBUST_SOLVERS else "gaussian"}


def _consensus(given: Given, listener: Listener) -> dict[str, Any]:
    # One iteration never ties the sub-bands together, and then the other flags do nothing.
    if given["A"] <= 1:
        if asked := given.changed("PrGQX" + "U" * is_mpi(given)):
            raise InputError(
                f"{' '.join(asked)} set up a consensus, which needs -A above 1.\n"
                "Give -A, or leave them out."
            )
        _unused(
            [f"-{flag}" for flag in "PrQU" if flag in given], "There is no consensus.", listener
        )
        return {}
    from sagecal_cli.io.solutions.global_text import inverse_count

    text = "ADMM runs here until it has converged, whatever -A is."
    if not given["U"]:
        text += (
            " Without -U 1, each sub-band's gains may then leave the polynomial as far as the "
            "data ask, whatever -r and -G are."
        )
    listener(info("legacy-admm-converges", text))
    _unused(["-r"] * ("r" in given and "G" in given), "-G has the penalties.", listener)
    return {
        "consensus": given["P"],
        "consensus_inverses": inverse_count(given["P"], given["Q"]) or None,
        "consensus_loose": None if given["U"] else True,
        "penalty": _penalties(given),
        "spatial_order": _spatial_order(given, listener),
    }


def _spatial_order(given: Given, listener: Listener) -> int | None:
    if not (order := given["X"]):
        return None
    if (names := _cluster_names(given)) and order**2 >= len(names):
        reason = f"Its {order**2} term(s) would fit any gains of {len(names)} cluster(s)."
        _unused(["-X"], reason, listener)
        return None
    text = (
        "Of -X only the order is used. The strength of the prior is learned from the data, and "
        "is not that of -u or -G. The spatial model is not saved."
    )
    listener(info("legacy-spatial-prior", text, order=order))
    return int(order)


def _penalties(given: Given) -> list[str]:
    from sagecal_cli.io.catalogues.clusters import read_clusters, read_rho
    from sagecal_cli.io.catalogues.text import TextFile

    if "G" in given:
        names = [cluster.name for cluster in read_clusters(TextFile(given["c"]))]
        penalties = read_rho(given["G"])
        if len(penalties) != len(names):
            raise InputError(
                f"-G {given['G']} has {len(penalties)} penalties, and {given['c']} has "
                f"{len(names)} clusters.\nGive one line for each cluster, in the same order."
            )
        named = {f"{name}=": rho for name, rho in zip(names, penalties, strict=True)}
    else:
        named = {"": given["r"]} if "r" in given else {}
    if 0 in named.values():
        raise InputError(
            "A penalty of 0 in -r or -G leaves a cluster out of the consensus, which has no "
            "equivalent here.\nGive a penalty above 0, or leave out -A."
        )
    return [f"{name}{rho:.15g}" for name, rho in named.items()]


def _saved_solutions(
    given: Given, paths: list[str], listener: Listener
) -> dict[str | None, list[str]]:
    """Return the Measurement Sets that go with each value of --solutions."""
    if is_mpi(given):
        if "p" in given and given["A"] <= 1:
            text = f"Without -A above 1 there is no global solution to write to {given['p']}."
            text += " Each Measurement Set gets NAME.solutions."
            listener(warning("legacy-no-global-solution", text, file=given["p"]))
        by_folder: dict[str | None, list[str]] = {}
        for path in paths:
            by_folder.setdefault(str(Path(path).parent / "{ms}.solutions"), []).append(path)
        if len(by_folder) == 1 or given["A"] <= 1:
            return by_folder
        text = "A consensus is one job, and its Measurement Sets lie in several folders."
        text += " Each gets NAME.solutions.h5, which is H5parm."
        listener(warning("legacy-solutions-as-h5parm", text))
        return {None: paths}
    if len(paths) == 1:
        return {given["p"]: paths}
    text = "Each Measurement Set gets gains of its own, where SAGECal fits one set to them all."
    listener(warning("legacy-separate-gains", text))
    return {given["p"] and str(_one_for_each(given["p"])): paths}
