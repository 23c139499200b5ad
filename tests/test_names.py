"""A name has one meaning throughout the package."""

import ast
import re
from collections import defaultdict
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "sagecal_cli"


def test_no_two_classes_share_a_name():
    files = defaultdict(list)
    for path in sorted(PACKAGE.rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.ClassDef):
                files[node.name].append(str(path.relative_to(PACKAGE)))
    assert "InputError" in files
    assert {name: own for name, own in files.items() if len(own) > 1} == {}


def test_the_code_that_the_manual_points_to_exists():
    pages = " ".join(page.read_text() for page in (PACKAGE.parent / "docs").glob("*.md"))
    places = re.findall(r"`(\w+/[\w/]+\.py)`(?:: `([\w.]+)`)?", pages)
    assert ("pipeline/driver.py", "plan_sets") in places
    for path, name in places:
        (file,) = [file for file in (PACKAGE / path, PACKAGE.parent / path) if file.exists()]
        for word in filter(None, name.split(".")):
            assert re.search(rf"(def|class) {word}\b", file.read_text()), (path, name)
