"""What our filters are compared with. All step the model with abmda's own simulator.

Each yields an equally weighted ensemble [member, state] for t = 0, 1, ..., and ends early if it
collapses. The observations must be counts of single cells, thinned by `detection`.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse, stats

from abmda._sequential.windows.ensemble import advance, resample
from abmda._sequential.windows.timeline import Timeline

Ensembles = Iterator[np.ndarray]
SOFTNESS = 0.5  # the sd of the Gaussian that stands in for the likelihood
REACH = 2.5  # squares: the scale of the Kalman filter's taper


class Experiment:
    def __init__(self, timeline: Timeline, detection: float, seed: int) -> None:
        self.timeline, self.problem, self.detection = timeline, timeline.problem, detection
        self.rng = np.random.default_rng(seed)

    def step(self, t: int, ensemble: np.ndarray) -> np.ndarray:
        theta, before = np.zeros((len(ensemble), 0)), sparse.csr_array(ensemble)
        return advance(self.timeline, t, before, theta, self.rng).occupancy.toarray()

    def nobody(self, size: int) -> np.ndarray:
        return np.zeros((size, self.problem.states), np.int32)

    def observed(self, t: int) -> tuple[np.ndarray, np.ndarray]:
        """The states that were counted at t, and their counts."""
        seen = self.timeline.observations(self.timeline.terms(t - 1, t))
        readings = self.problem.observation_entries[0].readings
        assert readings is not None
        return seen.sums.member % self.problem.states, readings[seen.term_row]


def no_assimilation(experiment: Experiment, size: int) -> Ensembles:
    ensemble = experiment.nobody(size)
    for t in range(experiment.problem.steps + 1):
        ensemble = experiment.step(t, ensemble)
        yield ensemble


def bootstrap(experiment: Experiment, size: int, *, softened: bool = False) -> Ensembles:
    """The `particles` package's filter. Softened, no particle ever has likelihood zero."""
    import particles

    class Model(particles.FeynmanKac):
        def M0(self, N: int) -> np.ndarray:
            return experiment.step(0, experiment.nobody(N))

        def M(self, t: int, xp: np.ndarray) -> np.ndarray:
            return experiment.step(t, xp)

        def logG(self, t: int, xp: Any, x: np.ndarray) -> np.ndarray:
            states, counts = experiment.observed(t)
            if softened:
                misses = (experiment.detection * x[:, states] - counts) / SOFTNESS
                return -0.5 * (misses**2).sum(axis=1)
            every = np.arange(x.max() + 1)[:, None]
            table = stats.binom.logpmf(counts, every, experiment.detection)
            return table[x[:, states], np.arange(len(states))].sum(axis=1)

    np.random.seed(experiment.rng.integers(2**32))  # the package resamples with the global one
    smc = particles.SMC(fk=Model(T=experiment.problem.steps + 1), N=size, collect="off")
    for _ in range(experiment.problem.steps + 1):
        with np.errstate(invalid="ignore"):
            next(smc)
        if not np.isfinite(smc.wgts.lw).any():
            return
        yield smc.X[resample(smc.W, size, experiment.rng)]


def kalman(experiment: Experiment, size: int) -> Ensembles:
    """Perturbed observations and a Gaussian taper. The model needs whole counts from 0.

    So negative counts are cut, each state is scaled back to its mean, and counts round at random.
    """
    rng, detection, shape = experiment.rng, experiment.detection, experiment.problem.axes.shape
    squares, side = np.indices(shape).reshape(len(shape), -1)[-2:], shape[-1]
    ensemble = experiment.nobody(size)
    for t in range(experiment.problem.steps + 1):
        forecast = experiment.step(t, ensemble).astype(np.float32)
        states, counts = experiment.observed(t)
        apart = np.abs(squares[:, :, None] - squares[:, None, states])
        taper = np.exp(-0.5 * (np.minimum(apart, side - apart) ** 2).sum(axis=0) / REACH**2)
        predicted = detection * forecast[:, states]
        noise = (1 - detection) * predicted.mean(axis=0) + 1e-3
        offsets = predicted - predicted.mean(axis=0)
        covariance = taper * (forecast.T @ offsets) / (size - 1)
        gain = np.linalg.solve(detection * covariance[states] + np.diag(noise), covariance.T)
        errors = rng.normal(size=predicted.shape) * np.sqrt(noise)
        misses = counts + errors - errors.mean(axis=0) - predicted
        analysis = forecast + misses.astype(np.float32) @ gain.astype(np.float32)
        mean, analysis = analysis.mean(axis=0).clip(0), analysis.clip(0)
        analysis *= mean / analysis.mean(axis=0).clip(1e-9)
        ensemble = (analysis + rng.random(analysis.shape, np.float32)).astype(np.int32)
        yield ensemble
