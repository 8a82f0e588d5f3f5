"""The weight that a reading gives each agent: a sensor's fading with distance, or a body mass."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from abmda._errors import InvalidArgumentError
from abmda._model.axes import Axes
from abmda._model.model import Namespace
from abmda._model.row import Row


class AgentWeight(NamedTuple):
    """An operator's n is then the sum of the selected agents' weights, or their mean.

    The agents fall into *classes*, one for each combination of the labels that the weight reads.
    """

    function: Callable[[Row, Namespace], Any]
    classes: Sequence[Mapping[str, Any]]  # the labels and covariates of each
    is_mean: bool
    axes: Axes

    def of(self, which: int, row: Namespace, p: Namespace) -> Any:
        """Of one agent of a class, whose labels it reads as if they were the row's."""
        own = Row({**row._values, **self.classes[which]}, self.axes)
        own._read = row._read
        return self.function(own, p)

    def total(self, counts: Sequence[float], row: Namespace, p: Namespace) -> float:
        total = sum(n * self.of(k, row, p) for k, n in enumerate(counts) if n)
        if self.is_mean and not any(counts):
            raise InvalidArgumentError("there are no agents to take the mean of")
        return total / sum(counts) if self.is_mean else total
