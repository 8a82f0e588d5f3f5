import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_each_package_imports_only_those_above_it_in_the_map():
    layers = re.findall(r"^\| `(_\w+)` \|", (ROOT / "CONTRIBUTING.md").read_text(), re.MULTILINE)
    assert sorted(layers) == sorted(p.parent.name for p in ROOT.glob("abmda/*/__init__.py"))
    for depth, layer in enumerate(layers):
        for file in (ROOT / "abmda" / layer).rglob("*.py"):
            named = set(re.findall(r"\babmda\.(_\w+)", file.read_text()))
            assert not named & set(layers[depth + 1 :]), file
