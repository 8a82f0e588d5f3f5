"""The cache of kernels, on a copy of its modules with two tiny kernels beside them."""

import os
import pkgutil
import shutil
import subprocess
import sys
from collections import namedtuple
from importlib import import_module
from pathlib import Path
from types import ModuleType

import numpy as np
import pytest
from numba import typeof

import abmda
from abmda._jit import inline_kernel, kernel
from abmda._jit.fingerprint import describe_type, fingerprint
from abmda._jit.linking import Kernel

CALLEE = "from abmda._jit import kernel\n@kernel\ndef inner(x): return x + {}\n"
CALLER = (
    "from abmda._jit import kernel\nfrom abmda.callee import inner\n"
    "@kernel\ndef outer(x): return inner(x)\n"
)
CALL = "print(*map(outer, {}), sum(outer.stats.cache_misses.values()))"


class Install:
    def __init__(self, root):
        self.root, self.package = root, root / "abmda"
        self.package.mkdir()
        (root / "tmp").mkdir()
        modules, stale = (
            Path(abmda.__file__).with_name("_jit"),
            shutil.ignore_patterns("__pycache__"),
        )
        shutil.copytree(modules, self.package / "_jit", ignore=stale)
        shutil.copy(modules.with_name("_atomic.py"), self.package)
        (self.package / "__init__.py").touch()
        (self.package / "caller.py").write_text(CALLER)
        (self.package / "callee.py").write_text(CALLEE.format(1))
        self.environment = {"HOME": str(root / "home"), "TMPDIR": str(root / "tmp")}

    def start(self, arguments="[1]", first=""):
        script = f"from abmda.caller import outer\n{first}\n{CALL.format(arguments)}"
        return subprocess.Popen(
            [sys.executable, "-B", "-c", script],
            cwd=self.root,
            env=self.environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    def run(self, arguments="[1]", first=""):
        """The kernel's answers, and then how many times it was compiled."""
        return self.start(arguments, first).communicate()[0].strip()

    def folders(self):
        return sorted(self.root.rglob("kernels-*"))


@pytest.fixture
def install(tmp_path):
    return Install(tmp_path)


def test_an_upgrade_of_the_compiler_is_noticed_and_old_caches_go(install):
    cache = install.package / "__pycache__"
    old = [cache / f"kernels-{age:032}" for age in range(8)]
    for age, folder in enumerate(old):
        folder.mkdir(parents=True)
        os.utime(folder, (1000 - age, 1000 - age))
    (cache / "caller.outer-3.py311.nbi").touch()
    assert install.run() == "2 1"
    with open(install.package / "_jit" / "linking.py", "a") as file:
        file.write("# changed\n")
    assert install.run() == "2 1"
    assert [folder.exists() for folder in old] == [True] * 3 + [False] * 5
    assert sorted(cache.iterdir()) == install.folders() and len(install.folders()) == 5


def test_an_edit_compiles_a_kernel_again_only_if_the_kernel_reaches_it(install):
    callee = install.package / "callee.py"
    assert install.run() == "2 1"
    callee.write_text("# A comment.\n" + CALLEE.format(1) + "def unused(): pass\n")
    assert install.run() == "2 0"
    callee.write_text(CALLEE.format(5))
    assert install.run() == "6 1"


def test_a_process_that_is_upgraded_as_it_runs_leaves_no_code_for_the_new_release(install):
    upgrade = f"open('abmda/callee.py', 'w').write({CALLEE.format(5)!r})"
    assert install.run(first=upgrade) == "2 1"
    assert install.run() == "6 1"


def outer_of(source):
    names = {"__name__": "made_up", "np": np, "kernel": kernel, "namedtuple": namedtuple}
    names |= {"inline_kernel": inline_kernel, "module": ModuleType("module")}
    exec(source + "\n@kernel\ndef outer(x): return inner(x)", names)
    return names["outer"]


@pytest.mark.parametrize(
    ("source", "one", "other"),
    [
        ("K = {}\n@kernel\ndef inner(x): return x + K", "1", "1.0"),
        ("K = np.arange(2000); K[999] = {}\n@kernel\ndef inner(x): return K[x]", "1", "2"),
        ("module.K = {}\n@kernel\ndef inner(x): return x + module.K", "1", "2"),
        ("@kernel\ndef inner(x, y={}): return x + y", "1", "2"),
        ("K = {}\n@kernel\ndef inner(x): return (lambda: K)()", "1", "2"),
        ("inner = (lambda k: kernel(lambda x: x + k))({})", "1", "2"),
        ("P = namedtuple('P', {})\n@kernel\ndef inner(x): return P(x, 0).a", "'a b'", "'b a'"),
        ("f = np.{}\n@kernel\ndef inner(x): return f(x)", "exp", "log"),
        ("@{}\ndef inner(x): return x", "kernel", "inline_kernel"),
    ],
)
def test_the_fingerprint_covers_whatever_a_callee_reads(source, one, other):
    first, same, changed = (fingerprint(outer_of(source.format(k))) for k in (one, one, other))
    assert first == same != changed


def test_the_order_of_an_arguments_fields_is_part_of_its_type():
    kinds = (typeof(((namedtuple("P", fields)(1, 2),), 0)) for fields in ("a b", "b a"))
    assert len(set(map(describe_type, kinds))) == 2


def test_every_kernel_has_a_fingerprint_and_one_that_cannot_is_refused():
    modules = (each.name for each in pkgutil.walk_packages(abmda.__path__, "abmda."))
    found = (vars(import_module(name)).values() for name in modules if "__main__" not in name)
    kernels = {each for values in found for each in values if isinstance(each, Kernel)}
    assert len(set(map(fingerprint, kernels))) == len(kernels) > 100
    with pytest.raises(TypeError, match="could not tell"):
        fingerprint(outer_of("def inner(x): return x"))


def test_a_read_only_install_with_no_home_uses_only_a_private_folder(install):
    (install.package / "__pycache__").touch()  # unlike permissions, a file stops root too
    install.environment["HOME"] = os.devnull
    assert install.run() == "2 1"
    assert install.run() == "2 0"
    (folder,) = install.folders()
    folder.parent.chmod(0o777)
    assert install.run() == "2 1"


def test_processes_that_compile_at_once_keep_every_signature_and_damage_is_mended(install):
    waiting = [install.start(each, "print(flush=True); input()") for each in ("[1]", "[0.5]")]
    for process in waiting:
        process.stdout.readline()
    for process in waiting:
        print(file=process.stdin, flush=True)
    assert [process.communicate()[0].strip() for process in waiting] == ["2 1", "1.5 1"]
    damaged, _ = install.folders()[0].glob("*outer*[!k]")  # and not the locks
    damaged.write_bytes(damaged.read_bytes()[:-100])
    assert install.run("[1, 0.5]") == "2 1.5 1"
    assert install.run("[1, 0.5]") == "2 1.5 0"


def test_a_process_waits_for_the_kernel_that_another_is_compiling(install):
    waiting = [install.start("[1]", "print(flush=True); input()") for _ in range(2)]
    for process in waiting:
        process.stdout.readline()
    for process in waiting:
        print(file=process.stdin, flush=True)
    assert sorted(process.communicate()[0].strip() for process in waiting) == ["2 0", "2 1"]


def test_a_shared_callee_is_compiled_once_and_found_again_if_it_is_lost(install):
    callee = CALLEE.format(1).replace("kernel\n@kernel", "kernel, shared\n@kernel\n@shared")
    (install.package / "callee.py").write_text(callee)
    also = "from abmda.callee import inner; print(inner(4), len(inner.stats.cache_misses), end=' ')"
    assert install.run() == "2 1"
    assert install.run(first=also) == "5 0 2 0"
    for file in install.folders()[0].glob("*inner*"):
        file.unlink()
    assert install.run() == "2 0"
