"""Three Metropolis-Hastings moves that need nothing but heights, so that they suit any density."""

import math

import numpy as np

from abmda._jit import Floats
from abmda._samplers.adapting import StepSize
from abmda._samplers.theta.density import StepResult, ThetaDensity
from abmda._samplers.theta.move import Proposal


class Independence(Proposal):
    """A draw from the approximation, wherever the chain stands. It passes between modes."""

    name = "theta-independence"

    def propose(self, density: ThetaDensity, rng: np.random.Generator) -> tuple[Floats, float]:
        fit = density.approximation
        point = fit.draw(rng)
        return point, fit.log_density(density.point) - fit.log_density(point)

    def step(self, density: ThetaDensity, rng: np.random.Generator) -> StepResult:
        outcome = super().step(density, rng)
        density.weigh(outcome.point)
        return outcome

    def is_ready(self, density: ThetaDensity) -> bool:
        return bool(density.approximation.modes)

    def least_share(self, density: ThetaDensity) -> float:
        return 0.1 * (len(density.approximation.modes) > 1)


class RandomWalkMove(Proposal):
    """A Gaussian step in the shape of one of the modes, which follows that mode's bend."""

    name = "theta-random-walk"
    length: StepSize

    def __init__(self, size: int) -> None:
        # The best first guess for a Gaussian density (Roberts, Gelman and Gilks, 1997).
        self.length = StepSize(2.38 / math.sqrt(size), target=0.3)

    def propose(self, density: ThetaDensity, rng: np.random.Generator) -> tuple[Floats, float]:
        mode, here = density.approximation.choose(rng), density.point
        step = mode.root @ rng.normal(0, self.length.value, len(here))
        return mode.bend.bent(
            mode.bend.straightened(here) + step
        ) if mode.bend else here + step, 0.0

    def learn(self, merit: float) -> None:
        self.length.learn(merit)

    def is_ready(self, density: ThetaDensity) -> bool:
        return bool(density.approximation.modes)

    def least_share(self, density: ThetaDensity) -> float:
        return 0.1  # it leaves a tail in which the other moves would stick


class FromPrior(Proposal):
    """One parameter, with any family that it has, from its prior. It crosses branches on θ."""

    name, is_wild = "theta-from-prior", True

    def __init__(self, times: float = 1.0) -> None:
        self.times = times

    def propose(self, density: ThetaDensity, rng: np.random.Generator) -> tuple[Floats, float]:
        scale, here = density.scale, density.point
        drawn = np.full(len(here), np.nan)
        if not scale.priors.try_redrawing(drawn, int(rng.integers(len(here))), rng, 1):
            return here, -math.inf
        point = np.where(np.isnan(drawn), here, scale.to_free(drawn))
        back, forth = (scale.with_prior(each)[1] for each in (here, point))
        return point, back - forth if forth > -math.inf else -math.inf

    def least_share(self, density: ThetaDensity) -> float:
        return 0.05
