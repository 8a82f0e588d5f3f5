"""Proposals for a hierarchy whose evidence is dear: a cheap chain on a stand-in for the posterior.

No Gaussian fits a funnel, but the evidence by itself is often nearly one. So the stand-in is the
true prior times a quadratic fit of the log evidence. Its chain is reversible, so where that ends is
accepted by the ratio of evidence to fit (Liu, 2001: the surrogate transition method).
"""

import math

import numpy as np

from abmda._jit import Floats
from abmda._problem.tape import parameters_read
from abmda._samplers.adapting import StepSize
from abmda._samplers.theta.conditional import GivenTally
from abmda._samplers.theta.curvature import differences, stencil
from abmda._samplers.theta.density import ThetaDensity
from abmda._samplers.theta.move import Move, Proposal
from abmda._samplers.theta.target import Quadratic

_SPACING = 0.5  # of the differences, in standard deviations
_TEMPER = 0.9  # of the fit, since a proposal's tails must not be the lighter
_TUNINGS_A_FIT = 3
_STEPS = 2  # of the cheap chain, in a proposal of full reach


class Surrogate(Proposal):
    name = "theta-surrogate"
    stand_in: GivenTally  # with an empty tally, and the quadratic
    cheap: Move
    quadratic: Quadratic | None = None
    root: Floats  # of the covariance of the parameters that the evidence reads
    reach: StepSize
    tunings: int = 0

    def __init__(self, stand_in: GivenTally, cheap: Move) -> None:
        self.stand_in, self.cheap, self.root = stand_in, cheap, np.zeros((0, 0))
        self.reach = StepSize(1.0, target=0.3, bounds=(0.05, 1.0))
        self._read = parameters_read(stand_in.prior.problem.tape)

    def propose(self, density: ThetaDensity, rng: np.random.Generator) -> tuple[Floats, float]:
        if not self.quadratic:
            mode = density.approximation.nearest(density.point)
            self._fit(density, mode.centre, mode.root)
        stand_in = self._stand_in()
        stand_in.is_learning, stand_in.reach = density.is_learning, self.reach.value
        stand_in.move_to(start := density.point.copy())
        here, stand_in.work = stand_in.height, 0
        for _ in range(_STEPS if stand_in.reach > 0.5 else 1):
            self.cheap.step(stand_in, rng)
        density.work += stand_in.work
        has_moved = stand_in.point is not start and stand_in.height > -math.inf
        return stand_in.point, here - stand_in.height if has_moved else -math.inf

    def learn(self, merit: float) -> None:
        self.reach.learn(merit)

    def adapt(self, density: ThetaDensity, typical: Floats) -> None:
        self.tunings += 1
        if self.quadratic and self.tunings % _TUNINGS_A_FIT == 0:
            root = np.zeros((len(typical), len(self._read)))
            root[self._read] = self.root
            self._fit(density, typical, root)
        elif self.quadratic:
            self._stand_in().fit(typical)

    def is_ready(self, density: ThetaDensity) -> bool:
        return bool(density.approximation.modes)

    def least_share(self, density: ThetaDensity) -> float:
        return 0.3  # only it enters the neck of a funnel, where jumps are short

    def _stand_in(self) -> GivenTally:
        assert self.quadratic
        self.stand_in.target = self.stand_in.target._replace(quadratic=self.quadratic)
        return self.stand_in

    def _fit(self, density: ThetaDensity, centre: Floats, root: Floats) -> None:
        """Around a point, where the posterior's covariance is about root @ root.T."""
        rows, size = root[self._read], len(centre)
        self.root = np.ascontiguousarray(np.linalg.qr(rows.T).R.T)
        axes = np.zeros((len(rows), size))
        axes[:, self._read] = self.root.T
        points = centre + _SPACING * stencil(len(axes)) @ axes
        values = np.array([density.log_density(x) - density.scale.with_prior(x)[1] for x in points])
        if math.isfinite(values[0]):
            self._take(centre, *differences(len(axes), _SPACING, values))
        elif not self.quadratic:
            self._take(centre, np.zeros(len(axes)), np.zeros((len(axes), len(axes))))

    def _take(self, centre: Floats, gradient: Floats, curvature: Floats) -> None:
        """Make the quadratic from the evidence's derivatives along the columns of the root."""
        slope, precision = np.zeros(len(centre)), np.zeros((len(centre), len(centre)))
        sizes, vectors = np.linalg.eigh(curvature)
        back = np.linalg.pinv(self.root).T
        slope[self._read], turned = back @ gradient, back @ vectors
        precision[np.ix_(self._read, self._read)] = turned * sizes.clip(0) @ turned.T
        self.quadratic = Quadratic(centre.copy(), _TEMPER * slope, _TEMPER * precision)
        for _ in range(2):
            self._stand_in().fit(centre)
