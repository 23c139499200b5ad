"""A name has one meaning throughout the package."""

import ast
from collections import defaultdict
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "sagecal_cli"
#: Names that two classes still have.
EXPECTED_CLASHES = [
    "Catalogue",
    "Extent",
    "Field",
    "Grid",
    "Job",
    "Noise",
    "Reply",
    "Stream",
    "Table",
    "Terms",
    "_Lanes",
]


def test_no_two_classes_share_a_name():
    files = defaultdict(list)
    for path in sorted(PACKAGE.rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.ClassDef):
                files[node.name].append(str(path.relative_to(PACKAGE)))
    assert "InputError" in files
    clashes = {name: own for name, own in files.items() if len(own) > 1}
    assert {name: own for name, own in clashes.items() if name not in EXPECTED_CLASHES} == {}
