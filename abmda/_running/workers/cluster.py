"""Workers of a dask cluster.

A task carries all that it needs and returns all that it made. So workers need no shared disk, and
the scheduler can give a dead worker's task to another.
"""

import logging
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from importlib.metadata import version
from queue import Empty, SimpleQueue
from time import monotonic
from typing import Any

from abmda._errors import InputError, RunError
from abmda._running.signals import is_abandoned
from abmda._running.storage.archive import RELEASE
from abmda._running.workers.messages import TaskRunner, outcome, pack
from abmda._running.workers.serial import Workers

PATIENCE = 60.0  # seconds for which a scheduler given by its address may have no worker
# Kernels read a chain's state unchecked, so only the very source that wrote it may be given it.
# Tasks are pickled, which holds only between like versions of Python and of these libraries.
_SOFTWARE = ", ".join(
    [f"{RELEASE} on Python {sys.version_info.major}.{sys.version_info.minor}"]
    + [f"{name} {'.'.join(version(name).split('.')[:2])}" for name in ("numba", "numpy", "scipy")]
)
_RUNNER = TaskRunner()


class Cluster(Workers):
    def __init__(self, scheduler: Any) -> None:
        try:
            from distributed import Client
        except ImportError as error:
            raise InputError("a scheduler needs dask: pip install 'abmda[cluster]'") from error
        self._is_ours = isinstance(scheduler, str)
        self._shared: tuple[Any, Any] | None = None
        if isinstance(scheduler, Client):
            self._client = scheduler
        elif not self._is_ours or not scheduler.strip():
            raise InputError(f"scheduler must be an address or a dask Client, not {scheduler!r}")
        else:
            try:
                self._client = Client(scheduler, set_as_default=False)
            except (TypeError, ValueError) as error:
                raise InputError(
                    f"{scheduler!r} is not a scheduler's address, such as tcp://HOST:8786: {error}"
                ) from error
            except OSError as error:
                raise RunError(f"cannot reach the dask scheduler at {scheduler}") from error

    @property
    def count(self) -> int:
        with suppress(OSError):
            if self._client.status == "running":
                return max(1, sum(self._client.nthreads().values()))
        return 1  # the next task finds out that the scheduler is lost

    def as_done(
        self, function: Callable[[Any, Any], Any], shared: Any, tasks: Sequence[Any]
    ) -> Iterator[tuple[int, Any]]:
        from distributed import KilledWorker

        futures = []
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                if self._shared is None or self._shared[0] is not shared:
                    # Not scattered: that would be lost with the workers that hold it.
                    self._shared = (shared, self._submit(bytes, pack(shared)))
                for task in tasks:
                    message = pack((function, task))
                    futures.append(self._submit(_do, _SOFTWARE, self._shared[1], message))
            for index, reply in self._replies(futures):
                yield index, outcome(reply)
        except KilledWorker as error:
            raise RunError(
                "one task killed several dask workers in turn: they may have too little memory"
            ) from error
        except ImportError as error:
            raise RunError(f"install abmda on the dask scheduler and workers: {error}") from error
        except (CancelledError, OSError) as error:
            raise RunError(f"the dask scheduler was lost, or dropped a task: {error}") from error
        finally:
            for future in futures:
                future.release()

    def close(self) -> None:
        self._shared = None
        if self._is_ours:
            from distributed.utils import silence_logging_cmgr

            # Closing a client that has lost its scheduler logs a traceback.
            with suppress(OSError), silence_logging_cmgr(logging.CRITICAL):
                self._client.close(timeout=5)

    def _submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        self._check_connection()
        return self._client.submit(function, *arguments, pure=False)

    def _replies(self, futures: list[Any]) -> Iterator[tuple[int, bytes]]:
        ended: SimpleQueue[Any] = SimpleQueue()
        for future in futures:
            future.add_done_callback(ended.put)
        pending = {future.key: index for index, future in enumerate(futures)}
        worker_seen = monotonic()
        while pending:
            try:
                future = ended.get(timeout=1)
                reply = future.result(timeout=30)
            except Empty:
                pass
            except TimeoutError:  # its worker died between ending the task and handing it over
                future.add_done_callback(ended.put)
            else:
                yield pending.pop(future.key), reply
                continue
            self._check_connection()
            # The user's own Client may belong to a cluster whose workers wait in a queue.
            if not self._is_ours or self._client.nthreads():
                worker_seen = monotonic()
            elif monotonic() - worker_seen > PATIENCE:
                raise RunError(f"the dask scheduler has had no worker for {PATIENCE:.0f} s")

    def _check_connection(self) -> None:
        if self._client.status != "running":
            raise RunError("the connection to the dask scheduler is lost")


def _do(software: str, shared: bytes, task: bytes) -> bytes:
    if software != _SOFTWARE:
        raise RunError(
            f"a dask worker has abmda {_SOFTWARE}, but this is abmda {software}. Install the same "
            "source and versions on every worker, and start the workers again"
        )
    from distributed import get_worker

    # Releasing a future does not stop its task, but the worker marks it.
    worker = get_worker()
    record = worker.state.tasks.get(worker.get_current_task())
    token = is_abandoned.set(lambda: record is not None and record.state == "cancelled")
    try:
        return _RUNNER.do(shared, task)
    finally:
        is_abandoned.reset(token)
