"""The cache of kernels, on a copy of its modules with two tiny kernels beside them."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import abmda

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


def test_an_upgrade_of_a_callee_is_noticed_and_old_caches_go(install):
    cache = install.package / "__pycache__"
    old = [cache / f"kernels-{age:032}" for age in range(8)]
    for age, folder in enumerate(old):
        folder.mkdir(parents=True)
        os.utime(folder, (1000 - age, 1000 - age))
    (cache / "caller.outer-3.py311.nbi").touch()
    assert install.run() == "2 1"
    (install.package / "callee.py").write_text(CALLEE.format(5))
    assert install.run() == "6 1"
    assert [folder.exists() for folder in old] == [True] * 3 + [False] * 5
    assert sorted(cache.iterdir()) == install.folders() and len(install.folders()) == 5


def test_a_process_that_is_upgraded_as_it_runs_stores_nothing(install):
    upgrade = f"open('abmda/callee.py', 'w').write({CALLEE.format(5)!r})"
    assert install.run(first=upgrade) == "2 1"
    assert not install.folders()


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
