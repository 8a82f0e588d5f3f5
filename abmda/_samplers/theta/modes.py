"""A t distribution at each mode of θ's marginal posterior, on the unconstrained scale."""

import math

import numpy as np

from abmda._jit import Flags, Floats
from abmda._samplers.interface import State
from abmda._samplers.theta.ridge import Bend, fit_ridge
from abmda._samplers.warm_up import correlation_time

_DEGREES = 8
_MOST_MODES = 6
_DEEPEST = 12.0  # a mode whose log weight is this far below the greatest is dropped
_EVENLY = 0.25  # the share of the draws that pays no heed to the weights, which are rough
_SAME = 2.0  # standard deviations between two finds of one mode, at most
_DRAWS_A_PARAMETER = 4  # effective ones, before a fit is judged


class Mode:
    """The covariance is root @ root.T. `log_height` is the posterior density at the centre.

    With a `bend`, the centre and the covariance are those of straightened points.
    """

    def __init__(
        self, centre: Floats, root: Floats, log_height: float, bend: Bend | None = None
    ) -> None:
        self.bend = bend or Bend.none(len(centre))
        self.centre, self.root, self.log_height = centre, np.ascontiguousarray(root), log_height
        self.whitening = np.linalg.inv(self.root)
        self.log_volume = float(np.linalg.slogdet(self.root)[1])

    def square(self, offset: Floats) -> float:
        """The squared length in standard deviations."""
        whitened = self.whitening @ offset
        return float(whitened @ whitened)

    def log_density(self, point: Floats) -> float:
        """Up to a constant that all modes share."""
        spread = _DEGREES + self.square(self.bend.straightened(point) - self.centre)
        return -(_DEGREES + len(point)) / 2 * math.log(spread) - self.log_volume

    def is_like(self, other: "Mode") -> bool:
        offset = self.centre - other.centre
        return max(self.square(offset), other.square(offset)) < _SAME**2

    def refitted(self, visited: Floats) -> "Mode | None":
        """Moved towards the points, as far as they differ from it beyond chance. None if too few.

        Near a Gaussian, the curvature at the mode is worth far more draws than warm-up has.
        """
        needed = _DRAWS_A_PARAMETER * (len(self.centre) + 1)
        if len(visited) < needed:
            return None
        if (draws := len(visited) / max(map(correlation_time, visited.T))) < needed:
            return None
        whitened = self.whitening @ (self.bend.straightened(visited) - self.centre).T
        mean, found = whitened.mean(axis=1), np.atleast_2d(np.cov(whitened))
        identity = np.eye(len(mean))

        def beyond_chance(difference: Floats, noise: float) -> Floats:
            size = float((difference**2).sum())
            return difference * max(1 - 2 * noise / draws / max(size, 1e-300), 0.0)

        centre = self.centre + self.root @ beyond_chance(mean, found.trace())
        change = beyond_chance(found - identity, found.trace() ** 2 + (found**2).sum())
        if not (np.isfinite(centre).all() and np.isfinite(change).all()):
            return self
        values, vectors = np.linalg.eigh(identity + change)
        stretch = np.sqrt(values.clip(1e-6, 1e12))
        log_height = self.log_height - float(np.log(stretch).sum())  # its weight stays the same
        return Mode(centre, self.root @ vectors * stretch, log_height, self.bend)

    def fitted_to(self, points: Floats, heights: Floats) -> "Mode":
        """To the log density at some points, if they are enough. Its weight stays the same."""
        if not (found := fit_ridge(self.centre, self.root, points, heights)):
            return self
        centre, root, bend = found
        growth = float(np.linalg.slogdet(root)[1]) - self.log_volume
        return Mode(centre, root, self.log_height - growth, bend)

    def step(self, point: Floats, normal: Floats) -> Floats:
        """Of a random walk, which follows the bend."""
        return self.bend.bent(self.bend.straightened(point) + self.root @ normal)


class Modes:
    """Each is drawn in rough proportion to Laplace's estimate of its weight."""

    def __init__(self, modes: list[Mode]) -> None:
        log_weights = np.array([each.log_height + each.log_volume for each in modes]).clip(-1e300)
        log_weights -= log_weights.max(initial=-1e300)
        kept = [i for i in np.argsort(-log_weights)[:_MOST_MODES] if log_weights[i] > -_DEEPEST]
        self.modes: list[Mode] = [modes[i] for i in kept]
        weights = np.exp(log_weights[kept])
        self._shares = (1 - _EVENLY) * weights / weights.sum() + _EVENLY / max(len(kept), 1)

    def including(self, mode: Mode) -> "Modes":
        return self if any(map(mode.is_like, self.modes)) else Modes([*self.modes, mode])

    def choose(self, rng: np.random.Generator) -> Mode:
        if len(self.modes) == 1:
            return self.modes[0]
        return self.modes[int(np.searchsorted(self._shares.cumsum()[:-1], rng.random()))]

    def draw(self, rng: np.random.Generator) -> Floats:
        mode = self.choose(rng)
        normal = mode.root @ rng.normal(size=len(mode.centre))
        return mode.bend.bent(mode.centre + normal * math.sqrt(_DEGREES / rng.chisquare(_DEGREES)))

    def log_density(self, point: Floats) -> float:
        if len(self.modes) == 1:
            return self.modes[0].log_density(point)
        return float(np.logaddexp.reduce(self._log_parts(point)))

    def nearest(self, point: Floats) -> Mode:
        return self.modes[int(np.argmax(self._log_parts(point))) if len(self.modes) > 1 else 0]

    def refitted(self, visited: Floats) -> tuple["Modes", Floats]:
        """With the points that were too few to be used."""
        modes, unused = [], []
        for mode, is_own in zip(self.modes, self._owners(visited), strict=True):
            own = visited[is_own]
            better = mode.refitted(own)
            modes.append(better or mode)
            unused.append(own[:0] if better else own)
        return Modes(modes), np.concatenate(unused)

    def fitted_to(self, points: Floats, heights: Floats) -> "Modes":
        pairs = zip(self.modes, self._owners(points), strict=True)
        return Modes([mode.fitted_to(points[own], heights[own]) for mode, own in pairs])

    def state(self) -> State:
        names = ("centre", "root", "log_height", "bend")
        found = {name: np.array([getattr(each, name) for each in self.modes]) for name in names}
        return found | {"shares": self._shares.copy()}

    @classmethod
    def restored(cls, state: State) -> "Modes":
        found = cls([])
        arrays = (np.array(state[name]) for name in ("centre", "root", "log_height", "bend"))
        found.modes = [Mode(c, r, float(h), Bend(*b)) for c, r, h, b in zip(*arrays, strict=True)]
        found._shares = np.array(state["shares"])
        return found

    def _owners(self, points: Floats) -> list[Flags]:
        nearest = [self.nearest(point) for point in points]
        return [np.array([each is mode for each in nearest], bool) for mode in self.modes]

    def _log_parts(self, point: Floats) -> Floats:
        return np.log(self._shares) + [each.log_density(point) for each in self.modes]
