"""Where tasks run: in this process, in others on this machine, or on a dask cluster."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Any, TypeVar

from abmda._errors import InputError
from abmda._running.settings import whole

Shared = TypeVar("Shared")
Task = TypeVar("Task")
Outcome = TypeVar("Outcome")


class Workers:
    """Runs tasks in this process, one after another. Its subclasses run them side by side.

    `shared` is sent to a worker only once for as long as calls pass the very same object. All is
    pickled by cloudpickle, so lambdas and a script's own classes may be part of it. A task must
    change neither argument: it may be run twice, or beside another in one process.

    The first error of a task is raised to the caller, and the other tasks are dropped, as they are
    by Ctrl-C. A worker that dies raises RunError, except on a cluster, where its task is redone.
    """

    @property
    def count(self) -> int:
        """How many tasks can run at once."""
        return 1

    def map(
        self, function: Callable[[Shared, Task], Outcome], shared: Shared, tasks: Sequence[Task]
    ) -> list[Outcome]:
        """`[function(shared, task) for task in tasks]`."""
        outcomes = dict(self.as_done(function, shared, tasks))
        return [outcomes[index] for index in range(len(tasks))]

    def as_done(
        self, function: Callable[[Shared, Task], Outcome], shared: Shared, tasks: Sequence[Task]
    ) -> Iterator[tuple[int, Outcome]]:
        """Each task's index and outcome, in the order in which they end."""
        return enumerate(function(shared, task) for task in tasks)

    def close(self) -> None:
        pass


@contextmanager
def open_workers(
    *,
    cores: int | None = None,
    scheduler: Any = None,
    most: int | None = None,
    preload: Sequence[str] = (),
) -> Iterator[Workers]:
    """Workers on `scheduler` (an address or a dask Client), or else on `cores` of this machine.

    `cores` defaults to all that this process may use. No more than `most` processes are started.
    They import the modules in `preload` while the caller goes on, so open them early.
    """
    if cores is not None and scheduler is not None:
        raise InputError("give either cores or a scheduler, not both")
    workers: Workers
    count = whole("cores", cores, 1, 4096) or usable_cores()
    count = min(count, most or count)
    if scheduler is not None:
        from abmda._running.cluster import Cluster

        workers = Cluster(scheduler)
    elif count > 1:
        from abmda._running.processes import Processes

        workers = Processes(count, preload)
    else:
        workers = Workers()
    with closing(workers):
        yield workers


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
