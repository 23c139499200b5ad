"""Run parts of the benchmark, print the page's tables, and put them between its markers."""

import argparse
import contextlib
import functools
import io
import os
import re
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from bench import conditions
from bench.markdown import header, row, say
from bench.page.figures import Figures
from bench.page.parts import PARTS, Run
from bench.page.tables import TABLES
from bench.trials import Bench, TrialError

PAGE = Path(__file__).parents[3] / "docs" / "performance.md"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the tables of docs/performance.md").add_argument
    names = f"{', '.join(PARTS)}; all; or none, for the tables of the kept figures"
    add("--parts", nargs="+", choices=[*PARTS, "all", "none"], metavar="PART", help=names)
    add("--seeds", nargs="+", type=int, default=[1], metavar="N", help="default: 1")
    add(
        "--keep",
        type=Path,
        metavar="FOLDER",
        help="keep the cases and figures here, and reuse them",
    )
    add(
        "--peers",
        choices=("missing", "all", "none"),
        default="missing",
        help="which runs of DP3 to make; default: those whose figures are not kept",
    )
    shared = Path(os.environ.get("SAGECAL_SHARED", "."), "yardstick")
    default = shared if shared.is_dir() else None
    add(
        "--yardstick",
        type=Path,
        default=default,
        metavar="FOLDER",
        help="default: $SAGECAL_SHARED/yardstick",
    )
    add("--small", action="store_true", help="tiny cases, to try the benchmark itself")
    add(
        "--update",
        nargs="?",
        type=Path,
        const=PAGE,
        metavar="PAGE",
        help="put the tables in the page",
    )


def check_arguments(parser: argparse.ArgumentParser, arguments: argparse.Namespace) -> None:
    def is_given(name: str) -> bool:
        return getattr(arguments, name) not in (parser.get_default(name), [])

    if not arguments.parts:
        for name in filter(is_given, ("seeds", "keep", "peers", "yardstick", "small", "update")):
            parser.error(f"--{name} goes with --parts")
        return
    if any(map(is_given, ("cases", "studies", "runners", "set", "ms", "no_warm_up"))):
        parser.error("--parts has its own cases and runners, so give no others")
    if arguments.yardstick and not (arguments.yardstick / "race.py").is_file():
        parser.error(f"--yardstick: {arguments.yardstick} has no race.py")
    if arguments.update and not arguments.update.is_file():
        parser.error(f"--update: there is no file {arguments.update}")
    if arguments.small and arguments.update and arguments.update.samefile(PAGE):
        parser.error("--small gives no figures for the manual; name another page with --update")


def run(bench: Bench, arguments: argparse.Namespace) -> None:
    folder = (arguments.keep or bench.work).resolve()
    folder.mkdir(parents=True, exist_ok=True)
    setting = f"{conditions.machine()}; {bench.threads} threads{'; small cases' * arguments.small}"
    figures, failures = Figures(folder / "figures.json", setting), []
    names = PARTS if "all" in arguments.parts else [n for n in arguments.parts if n != "none"]
    tools = arguments.yardstick and arguments.yardstick.resolve()
    for seed in arguments.seeds:
        one = Run(bench, figures, seed, folder, tools, arguments.peers, arguments.small)
        if names:
            one.measure("versions", lambda: {"text": conditions.versions()})
        for name in names:
            start_s = time.perf_counter()
            try:
                PARTS[name](one)
            except TrialError as error:
                failures.append(f"The part {name} has stopped: a run {error}.")
            print(f"{name} took {time.perf_counter() - start_s:.0f} s", file=sys.stderr)

    texts = _texts(figures, arguments.seeds, bench.threads)
    for name, text in texts.items():
        say(f"## {name}\n\n{text}\n")
    if arguments.update:
        failures += _update(arguments.update, texts)
    if failures := failures + figures.failures():
        sys.exit("\n".join(failures))


def _texts(figures: Figures, seeds: Sequence[int], threads: int) -> dict[str, str]:
    """Return the conditions and each table that has a row, by the names of their markers."""
    versions = [text for seed in seeds if (text := figures.get(seed, "versions").get("text"))]
    if not versions:
        return {}
    listed = f"seed{'s' * (len(seeds) > 1)} {', '.join(map(str, seeds))}"
    texts = {"conditions": f"- {figures.setting}; {listed}.\n- {versions[-1]}."}
    for name, table in TABLES.items():
        rows = [
            [*[seed] * (len(seeds) > 1), *cells]
            for seed in seeds
            for cells in table.rows(functools.partial(figures.get, seed), threads)
        ]
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            header(*["Seed"] * (len(seeds) > 1), *table.header)
            for cells in rows:
                row(*cells)
        if rows:
            texts[name] = printed.getvalue().strip()
    return texts


def _update(page: Path, texts: dict[str, str]) -> list[str]:
    """Replace what stands between the markers of each text, and complain of those it lacks."""
    content, complaints = page.read_text(), []
    for name, text in texts.items():
        begin, end = f"<!-- benchmark: {name} -->", "<!-- end -->"
        if found := re.search(f"{begin}.*?{end}", content, re.DOTALL):
            content = content.replace(found[0], f"{begin}\n\n{text}\n\n{end}")
        else:
            complaints.append(f"{page} has no place for the table {name}. Add {begin} and {end}.")
    page.write_text(content)
    return complaints
