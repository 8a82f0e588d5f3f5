"""θ's density given a trajectory, which it reads only through a tally, as compiled code.

A prior is a Python object, so kernels score a table of it, and all moves sample under that table.
They are reversible, so accepting where they end with the ratio of prior to table makes them exact.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from abmda._jit import Floats
from abmda._problem.tables import theta_is_valid
from abmda._samplers.interface import Walker
from abmda._samplers.theta.approximation import Approximation, Mode
from abmda._samplers.theta.density import ThetaDensity
from abmda._samplers.theta.gradient import Gradient
from abmda._samplers.theta.prior import ThetaPrior
from abmda._samplers.theta.prior_tables import log_tabled
from abmda._samplers.theta.tally import Tallier, Tally, log_tally, new_scorer
from abmda._samplers.theta.target import log_target, new_target, with_gaussian
from abmda._samplers.work import CALL_WORK


class GivenTally(ThetaDensity):
    """The tabled priors, or a filter's Gaussian, times the probability of `tally`.

    Its axes leave the hyperparameters out, since those have moves of their own.
    """

    is_fitted: bool = False

    has_gradient = True

    def __init__(self, prior: ThetaPrior) -> None:
        super().__init__(prior)
        self.target, self.scorer = new_target(prior.problem), new_scorer(prior.problem)
        if prior.gaussian:
            self.target = with_gaussian(self.target, *prior.gaussian)
        self.tally = Tally(np.zeros(0, np.int32), np.zeros((0, 1)), np.zeros((0, 1)))
        held = prior.hyperparameters
        order = [i for i in range(prior.size) if i not in held] + held
        root = np.diag(self.target.tables.spread.clip(max=1.0))[:, order]
        self.approximation = Approximation.of([Mode(np.zeros(prior.size), root, held=len(held))])

    def log_density(self, point: Floats) -> float:
        self.work += CALL_WORK
        return log_target(self.target, self.scorer, self.tally, point, point, 0.0)

    def gradient(self, point: Floats) -> Floats:
        return self.gradient_given(self.tally, point)

    def gradient_given(self, tally: Tally, point: Floats) -> Floats:
        """Given the *expected* tally at that point, this is the marginal posterior's gradient."""
        self.work += 2 * CALL_WORK
        return self._gradient(self.target, tally, point)

    def fit(self, centre: Floats) -> None:
        """Take the axes from the curvature at a point, over about a standard deviation."""
        mode = self.approximation.modes[0]
        if self.prior.is_dozens:
            for _ in range(1 if self.is_fitted else 2):
                mode = mode.fitted_to_gradients(self.gradient, centre)
        else:
            mode = mode.fitted_to_curvature(self.log_density, centre)
        self.approximation, self.is_fitted = Approximation.of([mode]), True

    @cached_property
    def _gradient(self) -> Gradient:
        return Gradient(self.prior.problem)


class GivenTrajectory(GivenTally):
    """Given a walker's trajectory, and a filter's past."""

    def __init__(
        self,
        prior: ThetaPrior,
        walker: Walker,
        rng: np.random.Generator,
        count: Callable[[], Tally] | None = None,
    ) -> None:
        """`count` is for a walker whose trajectory a Tallier would tally slowly, or wrongly."""
        super().__init__(prior)
        self.walker, self._rng, self._count = walker, rng, count or self._count_plainly
        self._start = self.point, self.point

    @property
    def is_relied_on(self) -> bool:
        """False if θ mostly moves on another density, which is not barred where this one is."""
        return True

    def begin(self, theta: Floats) -> bool:
        self.stand_at(theta)
        self.tally, self._start = self.prior.with_past(self._count()), (theta, self.point)
        if self.prior.is_dozens and not self.is_fitted:  # leapfrog cannot find its own scale
            self.fit(self.point)
        self.target.barred[0] = math.nan
        return True

    def end(self) -> Floats:
        theta, start = self._start
        if self.point is not start and self.target.has_priors:
            exact = self.prior.log_roots(self.theta) - self.prior.log_roots(theta)
            tables = self.target.tables
            tabled = log_tabled(tables, self.point) - log_tabled(tables, start)
            if not exact > tabled - self._rng.exponential():
                self.stand_at(theta)
        if self.invalid.is_looking and not math.isnan(self.target.barred[0]):
            barred = self.target.barred.copy()
            self.invalid.look_between(self.walker.occupancy(), self.point, barred, self.log_density)
        return self.theta

    def tune(self, theta: Floats, typical: Floats) -> Floats:
        problem, self.tally = self.prior.problem, self.prior.with_past(self._count())
        is_valid = theta_is_valid(problem.tape, problem.tables(typical), typical)
        if not (is_valid and log_tally(problem, self.tally, typical) > -math.inf):
            typical = theta
        self.fit(self.scale.to_free(typical))
        return typical

    def warnings(self) -> list[str]:
        return super().warnings() if self.is_relied_on else []

    @cached_property
    def _tallier(self) -> Tallier:
        return Tallier(self.prior.problem)

    def _count_plainly(self) -> Tally:
        return self._tallier.count(self.walker.trajectory(), self.walker.occupancy())
