import ast
import re
from collections import Counter
from pathlib import Path

import networkx as nx

ROOT = Path(__file__).parents[1]


def test_each_package_imports_only_those_above_it_in_the_map():
    layers = re.findall(r"^\| `(_\w+)` \|", (ROOT / "CONTRIBUTING.md").read_text(), re.MULTILINE)
    assert sorted(layers) == sorted(p.parent.name for p in ROOT.glob("abmda/*/__init__.py"))
    for depth, layer in enumerate(layers):
        for file in (ROOT / "abmda" / layer).rglob("*.py"):
            named = set(re.findall(r"\babmda\.(_\w+)", file.read_text()))
            assert not named & set(layers[depth + 1 :]), file


def test_no_modules_import_each_other_in_a_circle_even_late_or_only_for_types():
    files = {
        ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): file
        for file in ROOT.glob("abmda/**/*.py")
    }
    imports = nx.DiGraph()
    for module, file in files.items():
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module in files:
                named = (f"{node.module}.{each.name}" for each in node.names)
                imports.add_edges_from((module, k if k in files else node.module) for k in named)
    assert len(imports) > 100
    assert [each for each in nx.strongly_connected_components(imports) if len(each) > 1] == []


def test_no_two_classes_share_a_name():
    trees = (ast.parse(file.read_text()) for file in ROOT.glob("abmda/**/*.py"))
    classes = (node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ClassDef))
    counts = Counter(each.name.lstrip("_") for each in classes)
    assert [name for name, count in counts.items() if count > 1] == []
