"""A move of θ that a plugin has written as a plain function. It runs on every density."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from abmda._errors import InputError
from abmda._jit import Floats
from abmda._samplers.adapting import StepSize
from abmda._samplers.theta.approximation import Mode
from abmda._samplers.theta.density import ThetaDensity
from abmda._samplers.theta.move import Proposal

_POINTS_A_PARAMETER = 6  # before its own fit is made


class ThetaFit(NamedTuple):
    """What the function is told of θ's density. None of it depends on where the chain stands."""

    names: tuple[str, ...]
    centre: Floats
    root: Floats  # the covariance is about root @ root.T
    step: float  # which warm-up scales until 30% of the proposals are accepted


class AddedMove(Proposal):
    """`function(point, fit, rng)` gives a point, and log q(back) - log q(forth)."""

    length: StepSize
    fit: Mode  # for a density that has no approximation
    visited: Floats

    def __init__(self, name: str, function: Callable[..., Any], size: int) -> None:
        self.name, self._function = name, function
        self.length, self.visited = StepSize(1.0, target=0.3), np.zeros((0, size))
        self.fit = Mode(np.zeros(size), np.eye(size))

    def propose(self, density: ThetaDensity, rng: np.random.Generator) -> tuple[Floats, float]:
        here, known = density.point, density.approximation
        if density.is_learning and not known.modes:
            self.visited = np.vstack([self.visited, here])
        mode = known.choose(rng) if known.modes else self.fit
        names = tuple(each.name for each in density.prior.problem.parameters)
        fit = ThetaFit(names, mode.centre.copy(), mode.root.copy(), self.length.value)
        try:
            proposed = self._function(here.copy(), fit, rng)
        except Exception as error:
            raise self._fault(f"raised {type(error).__name__}: {error}") from error
        try:
            point, log_odds = proposed
            point, log_odds = np.array(point, np.float64), float(log_odds)
        except (TypeError, ValueError):
            point, log_odds = np.zeros(0), math.nan
        if point.shape != here.shape or not log_odds < math.inf:
            wanted = f"a point of {len(here)} numbers and a log ratio below infinity"
            raise self._fault(f"must return {wanted}, not {proposed!r}")
        return point, log_odds if np.isfinite(point).all() else -math.inf

    def learn(self, merit: float) -> None:
        self.length.learn(merit)

    def adapt(self, density: ThetaDensity, typical: Floats) -> None:
        points = self.visited[len(self.visited) // 3 :]
        if len(points) >= _POINTS_A_PARAMETER * (len(typical) + 1):
            self.fit = Mode.of_draws(points) or self.fit

    def _fault(self, cause: str) -> InputError:
        code = getattr(self._function, "__code__", None)
        place = f"{code.co_filename}, line {code.co_firstlineno}: " if code else ""
        return InputError(f"{place}the move {self.name} {cause}")
