import os
import signal
import subprocess
import sys
import threading
import time

import psutil
import pytest

from abmda import InputError, RunError, SearchError
from abmda._running.workers import open_workers
from tests.running.cases import is_gone, wait_until


@pytest.fixture(scope="module")
def workers():
    with open_workers(cores=2) as opened:
        yield opened


def test_outcomes_come_in_order_from_other_processes(workers):
    def task(scale, seconds):
        time.sleep(seconds)
        return scale(seconds), os.getpid()

    values, pids = zip(*workers.map(task, lambda x: 10 * x, [0.2, 0, 0.1, 0]), strict=True)
    assert values == (2, 0, 1, 0)
    assert len(set(pids) - {os.getpid()}) == 2


def test_what_is_shared_is_unpacked_once_until_it_changes(workers):
    def visits(seen, _):
        seen.append(None)
        return len(seen)

    shared = []
    assert [workers.map(visits, shared, [0, 0]) for _ in range(2)] == [[1, 1], [2, 2]]
    assert workers.map(visits, [None] * 5, [0, 0]) == [6, 6]


def test_an_error_drops_the_other_tasks_and_their_replies(workers):
    def task(_, seconds):
        time.sleep(seconds)
        raise SearchError("no start")

    with pytest.raises(SearchError, match=r"^no start$"):
        workers.map(task, None, [3600, 0])
    assert workers.map(lambda _, x: x, None, [1, 2]) == [1, 2]


def test_a_dead_worker_is_an_error(workers):
    with pytest.raises(RunError, match=r"died \(signal 9"):
        workers.map(lambda *_: os.kill(os.getpid(), signal.SIGKILL), None, [0])


def test_what_cannot_be_pickled_is_bad_input(workers):
    with pytest.raises(InputError, match="cannot be sent to a worker"):
        workers.map(print, threading.Lock(), [0])


def test_a_script_needs_no_guard_and_its_busy_workers_die_with_it(tmp_path):
    (tmp_path / "script.py").write_text(
        "import os, time\n"
        "from abmda._running.workers import open_workers\n"
        "class Mine:\n"
        "    def work(self):\n"
        "        os.write(1, f'{os.getpid()}\\n'.encode())\n"
        "        time.sleep(3600)\n"
        "with open_workers(cores=2) as workers:\n"
        "    workers.map(lambda mine, _: mine.work(), Mine(), [0, 1])\n"
    )
    with subprocess.Popen([sys.executable, tmp_path / "script.py"], stdout=subprocess.PIPE) as run:
        try:
            busy = [psutil.Process(int(run.stdout.readline())) for _ in range(2)]
        finally:
            run.kill()
    wait_until(lambda: all(map(is_gone, busy)))
