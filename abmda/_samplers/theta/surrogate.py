"""Proposals for a hierarchy whose evidence is dear: a cheap chain on a stand-in for the posterior.

No Gaussian fits a funnel, but the evidence by itself is often nearly one. So the stand-in is the
true prior times a quadratic fit of the log evidence. Its chain is reversible, so where that ends is
accepted by the ratio of evidence to fit (Liu, 2001: the surrogate transition method).
"""

import math

import numpy as np

from abmda._jit import Floats
from abmda._problem.tape import parameters_read
from abmda._samplers.adapting import adapted
from abmda._samplers.interface import State
from abmda._samplers.states import nested, part
from abmda._samplers.theta.conditional import ConditionalUpdate
from abmda._samplers.theta.curvature import differences, stencil
from abmda._samplers.theta.evidence import MarginalPosterior
from abmda._samplers.theta.modes import Mode
from abmda._samplers.theta.tally import Tally
from abmda._samplers.theta.target import Quadratic

_SPACING = 0.5  # of the differences, in standard deviations
_TEMPER = 0.9  # of the fit, since a proposal's tails must not be the lighter
_TUNINGS_A_FIT = 3
_MOVES = 2  # of the cheap chain, in a proposal
_ACCEPTANCE = 0.3  # below which proposals are made shorter
_REACH = (0.05, 1.0)


class Surrogate:
    def __init__(self, posterior: MarginalPosterior, rng: np.random.Generator) -> None:
        self._update, self._scale = ConditionalUpdate(posterior.problem, rng), posterior.scale
        self._posterior, self._read = posterior, parameters_read(posterior.problem.tape)
        self._nothing = Tally(np.zeros(0, np.int32), np.zeros((0, 1)), np.zeros((0, 1)))
        self._quadratic: Quadratic | None = None
        self._root = np.zeros((0, 0))  # of the covariance of what is read
        self._reach, self._tunings, self._is_learning = 1.0, 0, False

    def _fit(self, centre: Floats, root: Floats) -> None:
        """Around a point, where the posterior's covariance is about root @ root.T."""
        rows, size = root[self._read], len(centre)
        self._root = np.linalg.qr(rows.T).R.T
        axes = np.zeros((len(rows), size))
        axes[:, self._read] = self._root.T
        points = centre + _SPACING * stencil(len(axes)) @ axes
        log_posterior = self._posterior.log_density
        values = np.array([log_posterior(x) - self._scale.with_prior(x)[1] for x in points])
        if math.isfinite(values[0]):
            self._take(centre, *differences(len(axes), _SPACING, values))
        elif not self._quadratic:
            self._take(centre, np.zeros(len(axes)), np.zeros((len(axes), len(axes))))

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

    def tune(self, free: Floats, typical: Floats) -> None:
        self._tunings += 1
        if self._quadratic and self._tunings % _TUNINGS_A_FIT == 0:
            root = np.zeros((len(typical), len(self._read)))
            root[self._read] = self._root
            self._fit(typical, root)
        elif self._quadratic:
            self._update.tune(self._scale.to_theta(typical), self._nothing)

    def propose(self, free: Floats, mode: Mode) -> tuple[Floats, float]:
        if not self._quadratic:
            self._fit(mode.centre, mode.root)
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
