"""Workers of a dask cluster.

A task carries all that it needs and returns all that it made. So workers need no shared disk, and
the scheduler can give a dead worker's task to another.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from importlib.metadata import version
from time import monotonic
from typing import Any

from abmda._errors import InputError, RunError
from abmda._running.parcels import Desk, outcome, pack
from abmda._running.workers import Workers

PATIENCE = 60.0  # seconds for which a scheduler given by its address may have no worker
_DESK = Desk()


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
        return max(1, sum(self._client.nthreads().values()))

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
                    parcel = pack((function, task))
                    futures.append(self._submit(_do, version("abmda"), self._shared[1], parcel))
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
            with suppress(OSError):
                self._client.close(timeout=5)

    def _submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        if self._client.status != "running":
            raise RunError("the connection to the dask scheduler is closed")
        return self._client.submit(function, *arguments, pure=False)

    def _replies(self, futures: list[Any]) -> Iterator[tuple[int, bytes]]:
        from distributed import wait

        pending = {future: index for index, future in enumerate(futures)}
        worker_seen = monotonic()
        while pending:
            try:
                done = wait(list(pending), timeout=2, return_when="FIRST_COMPLETED").done
                # This times out if the worker dies between ending a task and handing it over.
                replies = {future: future.result(timeout=30) for future in done}
            except TimeoutError:
                replies = {}
            for future, reply in replies.items():
                yield pending.pop(future), reply
            # The user's own Client may belong to a cluster whose workers wait in a queue.
            if replies or not self._is_ours or self._client.nthreads():
                worker_seen = monotonic()
            elif monotonic() - worker_seen > PATIENCE:
                raise RunError(f"the dask scheduler has had no worker for {PATIENCE:.0f} s")


def _do(release: str, shared: bytes, task: bytes) -> bytes:
    if release != version("abmda"):
        raise RunError(f"a dask worker has abmda {version('abmda')}, and this is abmda {release}")
    return _DESK.do(shared, task)
