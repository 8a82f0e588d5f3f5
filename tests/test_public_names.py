import ast
import subprocess
import sys
from pathlib import Path

import pytest

import abmda

ROOT = Path(__file__).parents[1]


def test_the_names_that_editors_see_are_those_that_can_be_imported():
    stub = ast.parse((ROOT / "abmda/__init__.pyi").read_text())
    exported = [each.asname for line in stub.body for each in line.names]
    assert sorted(exported) == abmda.__all__
    assert all(getattr(abmda, name) is not None for name in exported)
    with pytest.raises(AttributeError, match="runn"):
        _ = abmda.runn


def test_help_imports_nothing_heavy():
    script = (
        "import contextlib, sys, abmda._cli\n"
        "with contextlib.suppress(SystemExit): abmda._cli.main(['--help'])\n"
        "sys.exit(bool({'numpy', 'numba', 'pandas'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True).returncode == 0
