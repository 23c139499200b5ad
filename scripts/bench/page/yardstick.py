"""The yardstick: an independent simulator, timer and scorer, which is run as an outside program."""

import os
import re
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from bench.page.figures import Record
from bench.programs import DP3, OURS
from bench.trials import QUICK_S, Bench, TrialError

_COSTS = r"wall +(?P<wall_s>\S+) s +cpu +(?P<cpu_s>\S+) s +(?P<peak_mib>\S+) MiB(?P<scores>.*)"
_SCORE = r"([a-z][a-z /]*[a-z]) (-?[\d.]+|nan|inf)"


@dataclass(frozen=True)
class Yardstick:
    """``tools`` is its folder. A "night" is a wide band under an ionosphere."""

    tools: Path
    bench: Bench

    def make(self, folder: Path, name: str, is_night: bool, seed: int, sizes: str) -> Path:
        """Simulate into ``folder``, unless that is there already."""
        if not (folder / "case.json").exists():
            draft = folder.with_name(f"{folder.name}.part")
            shutil.rmtree(draft, ignore_errors=True)
            changes = ["--set", *sizes.split()] if sizes else []
            self._run(
                "make_night" if is_night else "make_case", name, draft, "--seed", seed, *changes
            )
            draft.rename(folder)
        return folder

    def race(self, folder: Path, is_night: bool, runner: str) -> Record:
        """Return the costs and scores of a runner's median run."""
        limits = "--threads", self.bench.threads, "--timeout", int(self.bench.timeout_s)
        runs: list[Record] = []
        while not runs or (len(runs) < self.bench.repeats and runs[0]["wall_s"] < QUICK_S):
            os.sync()
            output = self._run("race_night" if is_night else "race", folder, runner, *limits)
            if not (found := re.search(_COSTS, output)):
                print(output, file=sys.stderr)
                failure = re.search(r"failed after \d+ s", output)
                raise TrialError(failure[0] if failure else "gave no figures")
            costs = found.groupdict()
            scores = re.findall(_SCORE, costs.pop("scores"))
            runs.append({key: float(value) for key, value in [*costs.items(), *scores]})
        return sorted(runs, key=lambda run: run["wall_s"])[len(runs) // 2] | {"runs": len(runs)}

    def _run(self, tool: str, *arguments: object) -> str:
        programs = {each.variable: path for each in (OURS, DP3) if (path := each.find())}
        done = subprocess.run(
            [sys.executable, str(self.tools / f"{tool}.py"), *map(str, arguments)],
            env=os.environ | programs | {"TMPDIR": str(self.bench.work)},
            capture_output=True,
            text=True,
        )
        if done.returncode:
            print(done.stderr[-3000:], file=sys.stderr)
            raise TrialError(f"of {tool}.py failed with status {done.returncode}")
        return done.stdout
