"""A stage whose length has any law: a label for each step spent in it, and the chance of leaving.

With L the length, the chance that the k-th step is the last is P(L = k) / P(L >= k).
"""

from collections.abc import Iterator
from typing import Any, Literal, get_args

import numpy as np

from abmda._errors import InputError, unknown
from abmda._model.distributions import Distribution, InvalidArgumentError
from abmda._model.questions import between, has_cdf, mass_below, masses, tails

Outside = Literal["rescale", "clip", "geometric"]
_NEGLIGIBLE = 1e-6  # of the law, which may lie outside the lengths if the author does not say how


class Stage:
    """The labels `name1` to `name<longest>`, one for each step of a stay.

    A length is `shift` plus a draw from the law, rounded up. `outside` says what becomes of the
    lengths outside 1..longest: `"rescale"` conditions on there being none, `"clip"` moves each to
    the nearer end, and `"geometric"` is like that, but the last label is kept with a constant
    chance of ending. If it is None they must be negligible.
    """

    def __init__(
        self, name: str, longest: int, *, outside: Outside | None = None, shift: int = 0
    ) -> None:
        if isinstance(longest, bool) or not isinstance(longest, int | np.integer) or longest < 1:
            raise InputError(f"a stage's longest length is a whole number from 1, not {longest!r}")
        if not isinstance(shift, int | np.integer) or not 0 <= shift <= longest:
            raise InputError(
                f"a stage's shift is a whole number from 0 to {longest}, not {shift!r}"
            )
        if outside is not None and outside not in get_args(Outside):
            raise InputError(unknown("value of outside", outside, get_args(Outside)))
        self.labels = tuple(f"{name}{step}" for step in range(1, longest + 1))
        self.first = self.labels[0]
        self._steps = {label: step for step, label in enumerate(self.labels, start=1)}
        self._longest: int = len(self.labels)
        self._outside: Outside | None = outside
        self._shift: int = int(shift)

    def __iter__(self) -> Iterator[str]:
        return iter(self.labels)

    def __contains__(self, label: object) -> bool:
        return label in self._steps

    def after(self, label: str) -> str:
        """The label of an agent that stays one step more."""
        return self.labels[min(self._step(label), self._longest - 1)]

    def chance_to_end(self, label: str, law: Any) -> Any:
        """The probability that an agent with this label leaves the stage in this step.

        `law` is a Distribution, a function that gives each length's probability, or a list of
        weights for the lengths 1 to `longest`.
        """
        step = self._step(label)
        chance = self._from_tails(step, law) if has_cdf(law) else self._from_masses(step, law)
        return 1.0 if step == self._longest and self._outside != "geometric" else chance

    def _step(self, label: str) -> int:
        if label not in self._steps:
            raise InputError(unknown("label of this stage", label, self.labels))
        return self._steps[label]

    def _from_tails(self, step: int, law: Any) -> Any:
        now = tails(law, step - self._shift)
        if self._outside in ("clip", "geometric"):
            before = tails(law, step - 1 - self._shift) if step > 1 else (0.0, 1.0)
            rest = before[1]
        else:
            before, last = (tails(law, k - self._shift) for k in (step - 1, self._longest))
            rest = between(before, last)
            if self._outside is None:
                self._check_negligible(tails(law, -self._shift)[0] + last[1])
        return _share(between(before, now), rest, now[0] > 0.5)

    def _from_masses(self, step: int, law: Any) -> Any:
        each, below = self._masses(law)
        mass, rest, total = each[step - 1], sum(each[step - 1 :]), sum(each)
        if below is not None and self._outside is None:
            self._check_negligible(abs(1 - total))
        if below is not None and self._outside in ("clip", "geometric"):
            if total + below > 1 + 1e-9:
                raise InvalidArgumentError(
                    'the lengths\' probabilities sum to over 1: for weights, use outside="rescale"'
                )
            rest = rest + np.maximum(1 - total - below, 0)
            mass, rest = (mass + below, rest + below) if step == 1 else (mass, rest)
        return _share(mass, rest)

    def _masses(self, law: Any) -> tuple[list[Any], Any]:
        """Those of the lengths 1..longest, and of all shorter ones. That is None for a list."""
        draws = range(1 - self._shift, self._longest + 1 - self._shift)
        if isinstance(law, Distribution):
            return masses(law, draws, "a stage"), mass_below(law, draws[0], "a stage")
        if callable(law):
            return [law(k) if k >= 0 else 0.0 for k in draws], 0.0
        if np.ndim(law) != 1 or len(law) != self._longest or self._shift:
            raise InputError(
                "a stage's law is a Distribution, a function of the length, or (with no shift) a "
                f"list of {self._longest} weights, one for each length"
            )
        return list(law), None

    def _check_negligible(self, cut: Any) -> None:
        is_known = type(cut) in (int, float, np.float64)
        if not (is_known and cut <= _NEGLIGIBLE):
            share = f"{cut:.3g} of this law lies" if is_known else "some of this law may lie"
            raise InputError(
                f"{share} outside the lengths 1 to {self._longest}. Say what becomes of it: give "
                'the Stage outside="rescale", "clip" or "geometric"'
            )


def _share(part: Any, whole: Any, otherwise: Any = 1.0) -> Any:
    """`part / whole`, or `otherwise` at a label that is too unlikely to have a ratio."""
    is_empty = 1.0 * (whole == 0)
    return (part + is_empty * otherwise) / (whole + is_empty)
