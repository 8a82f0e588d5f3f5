"""Where tasks run: in this process, in others on this machine, or on a dask cluster."""

import os
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Any

from abmda._errors import InputError
from abmda._running.settings import whole
from abmda._running.workers.serial import Workers, WorkersAside

__all__ = ["Workers", "open_workers"]


@contextmanager
def open_workers(
    *,
    cores: int | None = None,
    scheduler: Any = None,
    most: int | None = None,
    preload: Sequence[str] = (),
    tasks_hear_signals: bool = False,
) -> Iterator[Workers]:
    """Workers on `scheduler` (an address or a dask Client), or else on `cores` of this machine.

    `cores` defaults to all that this process may use. No more than `most` processes are started.
    They import the modules in `preload` while the caller goes on, so open them early.
    `tasks_hear_signals` says that the tasks put their own kernels `aside`, as a run's do.
    """
    if cores is not None and scheduler is not None:
        raise InputError("give either cores or a scheduler, not both")
    workers: Workers
    count = whole("cores", cores, 1, 4096) or usable_cores()
    count = min(count, most or count)
    if scheduler is not None:
        from abmda._running.workers.cluster import Cluster

        workers = Cluster(scheduler)
    elif count > 1:
        from abmda._running.workers.processes import Processes

        workers = Processes(count, preload)
    else:
        workers = Workers() if tasks_hear_signals else WorkersAside()
    with closing(workers):
        yield workers


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
