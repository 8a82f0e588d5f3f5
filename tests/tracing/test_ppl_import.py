import subprocess
import sys

SCRIPT = """
import signal
from concurrent.futures import ThreadPoolExecutor
from abmda._tracing.ppl_import import import_ppl

def rounds_to_nearest():
    import_ppl()
    return 1 + float("1e-30") == 1

assert ThreadPoolExecutor().submit(rounds_to_nearest).result()
heard = []
signal.signal(signal.SIGINT, lambda *_: heard.append(True))
import_ppl()
signal.raise_signal(signal.SIGINT)
assert heard
"""
ON_MAIN_THREAD = SCRIPT.replace("assert ThreadPool", "# ") + "assert rounds_to_nearest()"


def test_importing_ppl_leaves_rounding_and_ctrl_c_alone_on_any_thread():
    for script in (SCRIPT, ON_MAIN_THREAD):
        subprocess.run([sys.executable, "-c", script], check=True)
