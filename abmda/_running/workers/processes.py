"""Worker processes on this machine.

Each is a new interpreter that never imports the user's script, which therefore needs no `__main__`
guard. Each has a socket of its own: the pools of the standard library and of loky share one pipe,
and hang if a worker is killed halfway through a reply.
"""

import gc
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from importlib import import_module
from multiprocessing.connection import Connection, Pipe, wait
from typing import Any

from abmda._errors import RunError
from abmda._running.workers.messages import TaskRunner, outcome, pack
from abmda._running.workers.serial import Workers

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_COMPILING = b""  # a worker sends this ahead of its reply


class _Worker:
    def __init__(self, preload: Sequence[str]) -> None:
        self.connection, theirs = Pipe()
        self.shared = b""
        program = (
            f"import sys; sys.path[:] = {[str(each) for each in sys.path]!r}; "
            f"from {__name__} import serve; "
            f"serve({theirs.fileno()}, {os.getpid()}, {list(preload)!r})"
        )
        with theirs:
            # In a group of its own, so that Ctrl-C passes it by and its solver is killed with it.
            self.process = subprocess.Popen(
                [sys.executable, "-c", program],
                stdin=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                env=_ONE_THREAD | dict(os.environ),
                start_new_session=True,
            )

    def send(self, shared: bytes, task: bytes) -> None:
        try:
            self.connection.send_bytes(b"" if shared is self.shared else shared)
            self.connection.send_bytes(task)
        except OSError:
            raise self._death() from None
        self.shared = shared

    def receive(self) -> bytes:
        try:
            return self.connection.recv_bytes()
        except (EOFError, OSError):
            raise self._death() from None

    def kill(self) -> None:
        if self.process.returncode is None:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self.process.pid, signal.SIGKILL)
            self.process.wait()
        self.connection.close()

    def _death(self) -> RunError:
        time.sleep(0.2)  # a batch system that is ending the whole job signals this process too
        self.kill()
        code = self.process.returncode
        cause = f"exit code {code}" if code >= 0 else f"signal {-code}, {signal.strsignal(-code)}"
        hint = ": the machine may have run out of memory" if code == -signal.SIGKILL else ""
        return RunError(f"worker process {self.process.pid} died ({cause}){hint}")


class Processes(Workers):
    def __init__(self, count: int, preload: Sequence[str]) -> None:
        self._count, self._preload = count, preload
        self._shared: tuple[Any, bytes] | None = None
        self._workers: list[_Worker] = []
        self._start()

    @property
    def count(self) -> int:
        return self._count

    def as_done(
        self, function: Callable[[Any, Any], Any], shared: Any, tasks: Sequence[Any]
    ) -> Iterator[tuple[int, Any]]:
        if self._shared is None or self._shared[0] is not shared:
            self._shared = (shared, pack(shared))
        self._start()
        to_do = list(reversed(range(len(tasks))))
        idle = self._workers[::-1]
        busy: dict[Any, tuple[_Worker, int]] = {}
        try:
            while to_do or busy:
                while to_do and idle:
                    worker, index = idle.pop(), to_do.pop()
                    worker.send(self._shared[1], pack((function, tasks[index])))
                    busy[worker.connection] = worker, index
                for connection in wait(list(busy)):
                    worker, index = busy[connection]
                    if (reply := worker.receive()) == _COMPILING:
                        from abmda._running.compiling import pass_on_notice

                        pass_on_notice()
                        continue
                    del busy[connection]
                    yield index, outcome(reply)
                    idle.append(worker)
        except BaseException:
            self.close()  # or a later call would be given this call's replies
            raise

    def close(self) -> None:
        while self._workers:
            self._workers.pop().kill()

    def _start(self) -> None:
        if self._workers:
            return
        try:
            for _ in range(self._count):
                self._workers.append(_Worker(self._preload))
        except OSError as error:
            self.close()
            raise RunError(f"cannot start a worker process: {error.strerror}") from error


def serve(descriptor: int, parent: int, preload: Sequence[str]) -> None:
    """A worker's life."""
    os.set_inheritable(descriptor, False)
    gc.set_threshold(50_000)  # as the command line does, to start sooner
    threading.Thread(target=_die_with, args=[parent], daemon=True).start()
    from abmda._running.compiling import CompileNotice

    for module in preload:
        import_module(module)
    connection, runner, shared = Connection(descriptor), TaskRunner(), b""
    with suppress(EOFError, OSError), CompileNotice(lambda: connection.send_bytes(_COMPILING)):
        while True:
            shared = connection.recv_bytes() or shared
            reply = runner.do(shared, connection.recv_bytes())
            sys.stdout.flush()
            connection.send_bytes(reply)


def _die_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.25)
    os.killpg(0, signal.SIGKILL)
