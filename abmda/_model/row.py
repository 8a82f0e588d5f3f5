"""The `row` that formulas and functions read: a table's cells, `t`, and the labels it selects."""

from collections.abc import Callable, Mapping
from typing import Any

from abmda._errors import InputError, unknown
from abmda._model.axes import Axes
from abmda._model.distributions import InvalidArgumentError
from abmda._model.model import Namespace

SEVERAL = -1  # stands for the position of a label, in a row that selects no single one
FLAGS = dict.fromkeys(["true", "t", "yes", "y", "present"], 1.0)
FLAGS |= dict.fromkeys(["false", "f", "no", "n", "absent"], 0.0)


class Text(str):
    """A cell of text. As a plain string, "no" would be true."""

    __slots__ = ()

    def __bool__(self) -> bool:
        return bool(FLAGS.get(self.casefold(), len(self)))


class Row(Namespace):
    """A value may be a function, which gives it only if it is asked for."""

    def __init__(
        self,
        values: Mapping[str, Any],
        axes: Axes | None = None,
        position: Callable[[str], int] = lambda _: SEVERAL,
    ) -> None:
        super().__init__("column", values)
        self._labels = {**axes.labels, "action": axes.actions} if axes else {}
        self._position = position

    def __getitem__(self, name: str) -> Any:
        if name in self._values:
            value = super().__getitem__(name)
            value = value() if callable(value) else value
            return Text(value) if type(value) is str else value
        if name not in self._labels:
            raise InputError(unknown("column", name, [*self._values, *self._labels]))
        if (position := self._position(name)) == SEVERAL:
            raise InvalidArgumentError(
                f"an argument reads {name}, so the row must select one {name}"
            )
        return self._labels[name][position]
