"""θ given a tally, along the axes of its conditional covariance.

A few parameters are sliced along each axis in turn. Dozens move at once, by Hamiltonian Monte
Carlo. Hyperparameters are left out of both, and have moves of their own.

A prior is a Python object, so all these sample under a table of it. They are reversible and come in
a random order, so accepting where they end with the ratio of prior to table makes the move exact.
"""

import math
from functools import cached_property, partial

import numpy as np

from abmda._jit import Floats
from abmda._problem.problem import Problem
from abmda._samplers.interface import State
from abmda._samplers.states import nested, part
from abmda._samplers.theta.curvature import axes_by_gradient, fit_gaussian, stencil
from abmda._samplers.theta.gradient import Gradient
from abmda._samplers.theta.hamiltonian import Hamiltonian, are_dozens
from abmda._samplers.theta.interweaving import Interweaving
from abmda._samplers.theta.overrelaxation import NO_MIRRORS, Overrelaxation
from abmda._samplers.theta.prior_tables import log_tabled
from abmda._samplers.theta.scale import Scale
from abmda._samplers.theta.slices import Lines, scan
from abmda._samplers.theta.tally import Tally, new_scorer
from abmda._samplers.theta.target import Quadratic, log_target, new_target, with_gaussian
from abmda._samplers.tries import Tries

_SLICES_AMONG_DOZENS = 2  # which cross the jumps that a gradient cannot see


class ConditionalUpdate:
    """It serves any problem that has the same parameters and tape."""

    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        self._problem, self.scale, self._rng = problem, Scale(problem.parameters), rng
        self._target, self._scorer = new_target(problem), new_scorer(problem)
        self.axes = np.diag(self._target.tables.spread.clip(max=1.0))  # one in each row
        self.interweaving = Interweaving(self.scale, rng)
        self.axes = np.delete(self.axes, self.interweaving.hyperparameters, axis=0)
        self._hamiltonian = Hamiltonian(rng) if are_dozens(problem) else None
        self._is_tuned, self.overrelaxation = False, Overrelaxation()
        self.tries = Tries()
        # A cache of the last result, since it is usually the next argument.
        self._last: tuple[bytes, float] = (b"", 0.0)

    def replace_prior(self, mean: Floats, covariance: Floats) -> None:
        """Use a Gaussian on the unconstrained scale in place of the priors. It is not state."""
        self._target = with_gaussian(self._target, mean, covariance)
        self.axes = np.diag(self._target.tables.spread.clip(max=1.0))
        self.interweaving = Interweaving(self.scale, self._rng, is_wanted=False)

    def add_quadratic(self, quadratic: Quadratic) -> None:
        """Multiply the density by its exponential. It is not state."""
        self._target = self._target._replace(quadratic=quadratic)

    def tune(self, theta: Floats, tally: Tally) -> None:
        """Take the axes from the curvature at θ, over about a standard deviation."""
        free = self.scale.to_free(theta)
        if self._hamiltonian:
            for _ in range(1 if self._is_tuned else 2):
                self.axes = axes_by_gradient(self.axes, partial(self.gradient, tally), free)
        else:
            points = free + stencil(len(self.axes)) @ self.axes
            values = np.array([self.log_density(tally, point) for point in points])
            self.axes = fit_gaussian(self.axes.T, 1.0, values).root.T.copy()
        self._is_tuned = True
        self.overrelaxation.tune(self.axes)
        self.interweaving.clear()

    def log_density(self, tally: Tally, free: Floats) -> float:
        """On the unconstrained scale, with the tables for the priors."""
        return log_target(self._target, self._scorer, tally, free, free, 0.0)

    def gradient(self, tally: Tally, free: Floats) -> Floats:
        """Of `log_density`."""
        return self._gradient(self._target, tally, free)

    @property
    def barred(self) -> Floats | None:
        """A point of the last move's slices that the prior allows and the tally does not."""
        return None if math.isnan(self._target.barred[0]) else self._target.barred.copy()

    def warnings(self) -> list[str]:
        return self.interweaving.warnings()

    def state(self) -> State:
        return {
            "axes": self.axes.copy(),
            "is_tuned": np.array(self._is_tuned),
            **nested("mirrors", self.overrelaxation.state()),
            **nested("interweaving", self.interweaving.state()),
            **nested("hamiltonian", self._hamiltonian.state() if self._hamiltonian else {}),
        }

    def restore(self, state: State) -> None:
        self.axes, self._is_tuned = np.array(state["axes"]), bool(state["is_tuned"])
        self.overrelaxation.restore(part("mirrors", state))
        self.interweaving.restore(part("interweaving", state))
        if self._hamiltonian:
            self._hamiltonian.restore(part("hamiltonian", state))

    def move(self, theta: Floats, tally: Tally, learn: bool = False) -> Floats:
        if self._hamiltonian and not self._is_tuned:  # slices find their own scale, but it cannot
            self.tune(theta, tally)
        self._target.barred[0] = math.nan
        moved = self._moved(theta, tally, learn)
        self.tries.note("θ given the trajectory", moved is not theta)
        return moved

    def wander(self, free: Floats, tally: Tally, *, learn: bool, reach: float = 1.0) -> Floats:
        """A move that is reversible under `log_density`. With a `reach` below 1 it is shorter."""
        moves = [self._slice]
        moves += [self._interweave] * bool(self.interweaving.hyperparameters)
        moves += [self._leapfrog] * bool(self._hamiltonian)
        for i in self._rng.permutation(len(moves)) if len(moves) > 1 else [0]:
            free = moves[i](free, tally, learn, reach)
        return free

    @cached_property
    def _gradient(self) -> Gradient:
        return Gradient(self._problem)

    def _moved(self, theta: Floats, tally: Tally, learn: bool) -> Floats:
        start = self.scale.to_free(theta)
        free = self.wander(start, tally, learn=learn)
        if free.tobytes() == start.tobytes():
            return theta
        moved, tables = self.scale.to_theta(free), self._target.tables
        if not self._target.has_priors:
            return moved
        key, before = self._last
        if key != theta.tobytes():
            before = self.scale.priors.log_roots(theta)
        after = self.scale.priors.log_roots(moved)
        tabled = log_tabled(tables, free) - log_tabled(tables, start)
        if not after - before > tabled - self._rng.exponential():
            moved, after = theta, before
        self._last = (moved.tobytes(), after)
        return moved

    def _slice(self, free: Floats, tally: Tally, learn: bool, reach: float) -> Floats:
        axes, moved = self.axes, free.copy()
        count = _SLICES_AMONG_DOZENS if self._hamiltonian else math.ceil(reach * len(axes))
        mirrors = NO_MIRRORS if learn or count < len(axes) else self.overrelaxation.mirrors
        if count < len(axes):
            axes = axes[self._rng.permutation(len(axes))[:count]]
        order, stream = np.zeros(len(axes) + 1, np.int64), self._rng.bit_generator.random_raw(4)
        scan(self._target, self._scorer, tally, Lines(axes, mirrors, order), stream, moved)
        return moved

    def _interweave(self, free: Floats, tally: Tally, learn: bool, reach: float) -> Floats:
        return self.interweaving.move(partial(self.log_density, tally), free, learn)

    def _leapfrog(self, free: Floats, tally: Tally, learn: bool, reach: float) -> Floats:
        assert self._hamiltonian
        gradient = partial(self.gradient, tally)
        moved, log_odds = self._hamiltonian.propose(gradient, free, self.axes, math.sqrt(reach))
        if log_odds > -math.inf:
            log_odds += self.log_density(tally, moved) - self.log_density(tally, free)
        is_accepted = log_odds > -self._rng.exponential()
        self.tries.note("θ by leapfrog, given the trajectory", is_accepted)
        if learn:
            self._hamiltonian.learn(is_accepted)
        return moved if is_accepted else free
