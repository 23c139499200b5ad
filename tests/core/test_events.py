"""Programs know a notice by its code and values."""

import ast
import json
import re
from pathlib import Path

import numpy as np

import sagecal_cli
from sagecal_cli.core.events import recorded, warning
from tests.reports import flag_station

PACKAGE = Path(sagecal_cli.__file__).parent


def calls(*names):
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Call) and ast.unparse(node.func).split(".")[-1] in names:
                yield f"{path.relative_to(PACKAGE)}:{node.lineno}", node


def test_every_notice_is_made_with_a_code():
    # Only a Dask worker's notice is rebuilt, from all its fields.
    direct = [place for place, call in calls("Notice") if call.args]
    assert [place for place in direct if not place.startswith("core/events.py")] == []
    made = calls("warning", "info", "detail", "warn")
    # casacore's tables have a method `info`, which takes nothing.
    codes = {place: call.args[0] for place, call in made if call.args or call.keywords}
    assert len(codes) > 50
    pattern = r"code|'[a-z0-9]+(-[a-z0-9]+)*'"
    assert [at for at, code in codes.items() if not re.fullmatch(pattern, ast.unparse(code))] == []


def test_values_are_json_whatever_they_were():
    notice = warning("some", "Text.", a=np.int64(1), b=(np.float32("nan"), Path("x")), c=np.ones(1))
    (saved,) = json.loads(json.dumps(recorded([notice]), allow_nan=False))["notices"]
    assert saved["values"] == notice.values == {"a": 1, "b": [None, "x"], "c": [1.0]}


def test_the_summary_has_each_warning_with_its_code_and_values(obs):
    flag_station(obs, 4)
    summary = obs.calibrate()
    (band,), name = summary["observations"], obs.gains().stations.names[4]
    warnings = [notice for notice in summary["notices"] if notice["level"] == "warning"]
    assert [notice["text"] for notice in warnings] == summary["warnings"]
    (dead,) = [notice for notice in warnings if notice["code"] == "dead-stations"]
    assert dead["values"] == {"stations": [name], "ms": str(obs.ms), "field": 0, "spw": 0}
    assert [notice["text"] for notice in band["notices"]] == band["warnings"]
