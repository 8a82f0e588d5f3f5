"""Proposals of θ that follow the gradient of Laplace's evidence, for hierarchies and dozens.

Weekly rates lie on a ridge that curves in many directions at once, which no fit that is made once
can follow. Leapfrog steps do, at the price of one fit of the guide each.

The gradient leaves out the volume around the guide's reference, which changes steadily with θ. So
warm-up measures that slope by differences of the evidence, and adds it as a constant *offset*.
"""

from collections.abc import Callable

import numpy as np

from abmda._jit import Floats
from abmda._samplers.interface import State
from abmda._samplers.states import nested, part
from abmda._samplers.theta.curvature import fit_to_gradients
from abmda._samplers.theta.hamiltonian import Hamiltonian
from abmda._samplers.theta.interweaving import Carries, Interweaving
from abmda._samplers.theta.modes import Mode

_MOST_STEPS, _ACCEPTANCE = 12, 0.6  # the gradient is not exact, so even short steps are refused
_REACH = 1.5  # a curved ridge is longer than its curvature says
_BY_CARRYING = 0.3  # the share of a hierarchy's proposals that are non-centred
_MEMORY = 0.6  # of the fits at earlier points
_SPACING = 0.5  # of their differences, in standard deviations


class GuidedHamiltonian:
    def __init__(
        self,
        log_density: Callable[[Floats], float],
        gradient: Callable[[Floats], Floats],
        interweaving: Interweaving,
        rng: np.random.Generator,
    ) -> None:
        self._log_density, self._gradient, self._rng = log_density, gradient, rng
        self._hamiltonian = Hamiltonian(rng, _MOST_STEPS, _ACCEPTANCE)
        self._carries = Carries(interweaving, rng)
        self._share_of_carries = _BY_CARRYING * bool(interweaving.hyperparameters)
        self._axes, self._offset = np.zeros((0, 0)), np.zeros(0)
        self._learner: Hamiltonian | Carries | None = None  # whichever made the last proposal

    def propose(self, free: Floats, mode: Mode) -> tuple[Floats, float]:
        if not len(self._axes):
            self._axes, self._offset = mode.root.T.copy(), np.zeros(len(free))
            self._fit(free, 0.0)
        if self._rng.random() < self._share_of_carries:
            self._learner = self._carries
            return self._carries.propose(free)
        self._learner = self._hamiltonian
        return self._hamiltonian.propose(
            lambda x: self._gradient(x) + self._offset, free, self._axes, _REACH
        )

    def note(self, *, is_accepted: bool) -> None:
        if self._learner:
            self._learner.learn(is_accepted)
        self._learner = None

    def tune(self, free: Floats, typical: Floats) -> None:
        """The mean of the draws is off a curved ridge, so the curvature is taken at draws."""
        if len(self._axes):
            self._fit(free, _MEMORY)

    def warnings(self) -> list[str]:
        return []

    def state(self) -> State:
        return {
            "axes": self._axes.copy(),
            "offset": self._offset.copy(),
            **nested("hamiltonian", self._hamiltonian.state()),
            **nested("carries", self._carries.state()),
        }

    def restore(self, state: State) -> None:
        self._axes, self._offset = np.array(state["axes"]), np.array(state["offset"])
        self._hamiltonian.restore(part("hamiltonian", state))
        self._carries.restore(part("carries", state))

    def _fit(self, free: Floats, memory: float) -> None:
        """The curvature and the offset."""
        axes = self._axes * self._rng.choice([-1, 1], (len(free), 1))  # so that errors average out
        points = np.vstack([free, free + _SPACING * axes])
        gradients = np.array([self._gradient(each) for each in points])
        heights = np.array([self._log_density(each) for each in points])
        with np.errstate(all="ignore"):
            slopes = ((gradients[0] + gradients[1:]) / 2 + self._offset) * axes
            missed = (heights[1:] - heights[0]) / _SPACING - slopes.sum(axis=1)
        missed = np.where(np.isfinite(missed), missed, 0.0)
        self._offset = self._offset + (1 - memory) * np.linalg.lstsq(axes, missed)[0]
        self._axes = fit_to_gradients(axes.T, _SPACING, gradients, memory).root.T.copy()
