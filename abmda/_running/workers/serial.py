"""What every kind of workers offers, and the kind that is just this process."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TypeVar

from abmda._running.watchdog import aside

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


class WorkersAside(Workers):
    """Also in this process, but a signal need not wait for a task's kernels to return."""

    def as_done(
        self, function: Callable[[Shared, Task], Outcome], shared: Shared, tasks: Sequence[Task]
    ) -> Iterator[tuple[int, Outcome]]:
        return enumerate(aside(partial(function, shared, task)) for task in tasks)
