"""The rules of docs/architecture.md that can be read off the source."""

import ast
import graphlib
import re
from collections import Counter

from jaxspline._robust.losses import LOSSES
from tests.support import ROOT

PACKAGE = ROOT / "jaxspline"
TREES = {path.relative_to(PACKAGE): ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")}


def nodes(*kinds):
    for path, tree in TREES.items():
        yield from ((path, node) for node in ast.walk(tree) if isinstance(node, kinds))


def calls_of(name):
    for path, call in nodes(ast.Call):
        if isinstance(call.func, ast.Name) and call.func.id == name:
            yield path, call


def test_no_folders_import_each_other():
    imports = {}
    for path, node in nodes(ast.ImportFrom):
        package, *inner = node.module.split(".")
        own = path.parts[0].removesuffix(".py")
        if package == "jaxspline":
            targets = inner[:1] or [alias.name for alias in node.names]
            imports.setdefault(own, set()).update(set(targets) - {own})
    assert "_solver" in imports["_series"]
    graphlib.TopologicalSorter(imports).prepare()  # it raises on a cycle, and names it


def test_no_two_classes_share_a_name():
    names = Counter(node.name.lstrip("_") for _, node in nodes(ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_at_most_a_tenth_of_the_parameters_are_any():
    aliases = {"Any"}
    for _, node in nodes(ast.Assign):
        if isinstance(node.value, ast.Name) and node.value.id == "Any":
            aliases.add(node.targets[0].id)
    types = [ast.unparse(node.annotation) for _, node in nodes(ast.arg) if node.annotation]
    vague = [text for text in types if aliases & set(text.split(" | "))]
    assert 0 < len(vague) <= len(types) / 10


def test_no_argument_travels_by_locals():
    assert list(calls_of("locals")) == []


def test_nothing_tests_which_loss_it_has():
    names = re.compile(rf"\b({'|'.join(kind.__name__ for kind in LOSSES)})\b")
    tested = [ast.unparse(call.args[1]) for _, call in calls_of("isinstance")]
    assert "Loss" in tested
    assert [text for text in tested if names.search(text)] == []


def test_the_manual_names_only_files_that_exist():
    text = (ROOT / "docs/architecture.md").read_text()
    named = set(re.findall(r"`([\w/]+(?:\.py|/))`", text))
    assert len(named) > 30
    assert [name for name in named if not any((at / name).exists() for at in (PACKAGE, ROOT))] == []
