"""Proposals for a hierarchy whose evidence is dear: a cheap chain on a stand-in for the posterior.

No Gaussian fits a funnel, but the evidence by itself is often nearly one. So the stand-in is the
true prior times a quadratic fit of the log evidence. Its chain is reversible, so where that ends is
accepted by the ratio of evidence to fit (Liu, 2001: the surrogate transition method).
"""

import math
from collections.abc import Callable

import numpy as np

from abmda._jit import Floats
from abmda._problem.problem import Problem
from abmda._samplers.adapting import adapted
from abmda._samplers.interface import State
from abmda._samplers.parameters.conditional import ConditionalUpdate
from abmda._samplers.parameters.curvature import differences, regress_quadratic, stencil
from abmda._samplers.parameters.first import dispersed_theta
from abmda._samplers.parameters.tally import Tally
from abmda._samplers.parameters.target import Quadratic
from abmda._samplers.states import nested, part
from abmda._support.instructions import Op

_SPACING = 0.5  # of the differences, in standard deviations
_TEMPER = 0.9  # of the fit, since a proposal's tails must not be the lighter
_TUNINGS_A_FIT = 3
_MOVES = 2  # of the cheap chain, in a proposal
_ACCEPTANCE = 0.3  # below which proposals are made shorter
_REACH = (0.05, 1.0)
_HELD_DRAWS = 15
_POINTS_A_TERM, _MOST_TERMS = 3, 1000  # of a fit by regression


class Surrogate:
    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        self._update = ConditionalUpdate(problem, rng)
        self._scale, code = self._update.scale, problem.tape.code
        self._read = np.unique(code[code[:, 0] == Op.PARAMETER, 2])  # all that the evidence reads
        self._nothing = Tally(np.zeros(0, np.int32), np.zeros((0, 1)), np.zeros((0, 1)))
        fixed = np.random.default_rng(0)
        draws = np.array([dispersed_theta(problem, fixed) for _ in range(_HELD_DRAWS)])
        self._held = np.setdiff1d(self._scale.priors.hyperparameters, self._read).astype(int)
        self._usual = np.median(self._scale.to_free(draws), axis=0)[self._held]
        self._quadratic: Quadratic | None = None
        self._root = np.zeros((0, 0))  # of the covariance of what is read
        self._reach, self._tunings, self._is_learning = 1.0, 0, False
        self.regresses = False  # for an evidence that is cheap, but too rough for differences

    @property
    def is_fitted(self) -> bool:
        return self._quadratic is not None

    def held(self, free: Floats) -> Floats:
        """The point, with the hyperparameters at their priors' medians."""
        point = free.copy()
        point[self._held] = self._usual
        return point

    def fit(self, log_posterior: Callable[[Floats], float], centre: Floats, root: Floats) -> None:
        """Around a point, where the posterior's covariance is about root @ root.T."""
        rows, size = root[self._read], len(centre)
        self._root = np.linalg.qr(rows.T).R.T
        axes = np.zeros((len(rows), size))
        axes[:, self._read] = self._root.T
        points = centre + _SPACING * stencil(len(axes)) @ axes
        values = np.array([log_posterior(x) - self._scale.with_prior(x)[1] for x in points])
        if math.isfinite(values[0]):
            self._take(centre, *differences(len(axes), _SPACING, values))
            for _ in range(2 * self._may_regress):
                self._regress(log_posterior, centre)
        elif not self._quadratic:
            self._take(centre, np.zeros(len(axes)), np.zeros((len(axes), len(axes))))

    @property
    def _may_regress(self) -> bool:
        return self.regresses and math.comb(len(self._read) + 2, 2) <= _MOST_TERMS

    def _regress(self, log_posterior: Callable[[Floats], float], centre: Floats) -> None:
        """Fit the evidence at the cheap chain's own draws, and least where those are far off."""
        update, points = self._update, [centre]
        for _ in range(_POINTS_A_TERM * math.comb(len(self._read) + 2, 2)):
            points.append(update.wander(points[-1], self._nothing, learn=True))
        exact = np.array([log_posterior(x) for x in points])
        kept = np.array(points)[is_finite := np.isfinite(exact)]
        if len(kept) < 2 * len(points) / _POINTS_A_TERM:
            return
        errors = exact[is_finite] - [update.log_density(self._nothing, x) for x in kept]
        evidence = exact[is_finite] - [self._scale.with_prior(x)[1] for x in kept]
        weights = 1 / (2 + (np.median(errors) - errors).clip(0))
        z = np.linalg.lstsq(self._root, (kept - centre)[:, self._read].T)[0].T
        gradient, hessian, _ = regress_quadratic(z, evidence, weights)
        self._take(centre, gradient, -hessian)

    def _take(self, centre: Floats, gradient: Floats, curvature: Floats) -> None:
        """The evidence's derivatives along the columns of the root."""
        slope, precision = np.zeros(len(centre)), np.zeros((len(centre), len(centre)))
        sizes, vectors = np.linalg.eigh(curvature)
        back = np.linalg.pinv(self._root).T
        slope[self._read], turned = back @ gradient, back @ vectors
        precision[np.ix_(self._read, self._read)] = turned * sizes.clip(0) @ turned.T
        self._quadratic = Quadratic(centre.copy(), _TEMPER * slope, _TEMPER * precision)
        self._update.add_quadratic(self._quadratic)
        for _ in range(2):
            self._update.tune(self._scale.to_theta(centre), self._nothing)

    def tune(self, log_posterior: Callable[[Floats], float], typical: Floats) -> None:
        self._tunings += 1
        is_due = self._quadratic is not None and self._tunings % _TUNINGS_A_FIT == 0
        if is_due and self._may_regress:
            self._regress(log_posterior, typical)
        elif is_due:
            root = np.zeros((len(typical), len(self._read)))
            root[self._read] = self._root
            self.fit(log_posterior, typical, root)
        elif self._quadratic:
            self._update.tune(self._scale.to_theta(typical), self._nothing)

    def propose(self, free: Floats) -> tuple[Floats, float]:
        """A point, and the log of the density of proposing the way back over the way there."""
        update, point, learn = self._update, free, self._is_learning
        self._is_learning = False
        for _ in range(_MOVES if self._reach > 0.5 else 1):
            point = update.wander(point, self._nothing, learn=learn, reach=self._reach)
        here, there = (update.log_density(self._nothing, each) for each in (free, point))
        return point, here - there if there > -math.inf else -math.inf

    def note(self, *, is_accepted: bool) -> None:
        """Called in warm-up only, so the next proposal may adapt its own steps too."""
        reach = self._reach * math.exp(0.15 * (is_accepted - _ACCEPTANCE))
        self._reach, self._is_learning = adapted(self._reach, reach, _REACH), True

    def warnings(self) -> list[str]:
        return self._update.warnings()

    def state(self) -> State:
        return {
            "numbers": np.array([self._reach, self._tunings, self._is_learning]),
            "root": self._root.copy(),
            **nested("quadratic", self._quadratic._asdict() if self._quadratic else {}),
            **nested("update", self._update.state()),
        }

    def restore(self, state: State) -> None:
        self._reach, tunings, is_learning = state["numbers"].tolist()
        self._tunings, self._is_learning = int(tunings), bool(is_learning)
        self._root, self._quadratic = np.array(state["root"]), None
        if arrays := part("quadratic", state):
            self._quadratic = Quadratic(**{k: np.array(each) for k, each in arrays.items()})
            self._update.add_quadratic(self._quadratic)
        self._update.restore(part("update", state))
