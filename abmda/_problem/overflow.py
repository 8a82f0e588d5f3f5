"""Reporting that agents would have more young than the bound of an `Offspring` allows."""

from collections.abc import Callable, Iterable
from typing import Any

from abmda._jit import Floats
from abmda._model.offspring import Overflow, overflows_seen
from abmda._problem.arrays import Trajectory
from abmda._problem.problem import PlainPython

_NEGLIGIBLE = 1e-4  # for one agent in one step


class OverflowWatch:
    """Adds its warnings to those of the visits at which the author's Python is called."""

    def __init__(self, authority: PlainPython, actions: Iterable[str]) -> None:
        self._authority = authority
        self._actions = {i: each for i, each in enumerate(actions) if isinstance(each, Overflow)}

    def __reduce__(self) -> Any:
        return type(None), ()

    def at_visit(self, *visit: Any, **options: Any) -> list[str]:
        return self._watched(lambda: self._authority.at_visit(*visit, **options), {})

    def along(self, theta: Floats, trajectory: Trajectory) -> list[str]:
        """The readings may force what the law makes very unlikely."""
        taken = {name: 1.0 for i, name in self._actions.items() if trajectory.events[..., i].any()}
        return self._watched(lambda: self._authority.along(theta, trajectory), taken)

    @staticmethod
    def _watched(visit: Callable[[], list[str]], chances: dict[Overflow, float]) -> list[str]:
        token = overflows_seen.set(chances)
        try:
            warnings = visit()
        finally:
            overflows_seen.reset(token)
        return warnings + [_message(each) for each, p in chances.items() if p > _NEGLIGIBLE]


def _message(action: Overflow) -> str:
    return (
        f"the law of the young is cut off: agents may take the action {action}, which gives too "
        "few. Raise `most` in its abmda.Offspring"
    )
