"""Runs each page's examples in order, in a folder that holds only a copy of examples/.

A block titled `title="NAME"` is written to that file, `python` blocks make up one script, and the
`$ ` lines of a `console` block are commands. Other blocks are not run.
"""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/**/*.md"))]
BLOCK = re.compile(r'^```(\w+)(?: title="([^"]+)")?\n(.*?)^```$', re.MULTILINE | re.DOTALL)


def script_of(page):
    """The page as one Python script, or None if it has nothing to run."""
    lines = ["import pathlib as _pathlib, subprocess as _subprocess"]
    for language, title, text in BLOCK.findall(page.read_text()):
        if title:
            lines.append(f"_pathlib.Path({title!r}).parent.mkdir(parents=True, exist_ok=True)")
            lines.append(f"_pathlib.Path({title!r}).write_text({text!r})")
        elif language == "python":
            lines.append(text)
        elif language == "console":
            commands = re.findall(r"^\$ ((?:.*\\\n)*.*)", text, re.MULTILINE)
            lines.append(
                f"_subprocess.run(['bash', '-ec', {chr(10).join(commands)!r}], check=True)"
            )
    return "\n".join(lines) if len(lines) > 1 else None


def environment(site):
    """This environment's commands and paths, with `pip install` kept to `site` and offline."""
    site.mkdir()
    (site / "sitecustomize.py").write_text(f"import site; site.addsitedir({str(site)!r})")
    return os.environ | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "MPLBACKEND": "Agg",
        "PYTHONPATH": os.pathsep.join(filter(None, [str(site), os.environ.get("PYTHONPATH")])),
        "PIP_TARGET": str(site),
        "PIP_NO_DEPS": "1",
        "PIP_NO_INDEX": "1",
        "PIP_NO_BUILD_ISOLATION": "0",  # to pip, 0 here means no isolation
    }


@pytest.mark.parametrize("page", [p for p in PAGES if script_of(p)], ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    (tmp_path / "_page.py").write_text(script_of(page))
    done = subprocess.run(
        [sys.executable, "_page.py"],
        cwd=tmp_path,
        env=environment(tmp_path / "_site"),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    prose = BLOCK.sub("", page.read_text())
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
