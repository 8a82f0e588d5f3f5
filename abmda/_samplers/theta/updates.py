"""All that a chain does to θ after a sweep, whichever engine made that sweep."""

from collections.abc import Sequence

import numpy as np

from abmda._errors import InputError
from abmda._jit import Floats
from abmda._problem.arrays import Trajectory
from abmda._samplers.states import State, Stateful, nested, part
from abmda._samplers.switches import Switches
from abmda._samplers.theta.branches import AcrossBranch
from abmda._samplers.theta.conditional import GivenTrajectory
from abmda._samplers.theta.density import ThetaDensity
from abmda._samplers.theta.elliptical import EllipticalSlices
from abmda._samplers.theta.move import Shuffled
from abmda._samplers.theta.prior import ThetaPrior
from abmda._samplers.theta.table import moves_for
from abmda._samplers.tries import Tries


class ThetaMoves(Stateful):
    """Runs the table's moves on each of a walker's densities in turn.

    The first density is the walker's main one, which searches for θ and says where to tune. The
    random numbers come from the chain's generator, which the chain stores.
    """

    prior: ThetaPrior
    densities: list[ThetaDensity]
    moves: list[Shuffled]  # [density]
    across: AcrossBranch | None = None

    def __init__(
        self, densities: Sequence[ThetaDensity], rng: np.random.Generator, switches: Switches
    ) -> None:
        self.densities, self.prior, self._rng = list(densities), densities[0].prior, rng
        self.moves = [moves_for(density, switches) for density in densities]
        # It proposes from the plain priors, so it does not suit a filter's window.
        is_plain = self.prior.past is None and self.prior.gaussian is None
        if is_plain and isinstance(last := densities[-1], GivenTrajectory):
            self.across = AcrossBranch(last, rng, is_on=switches.allows(AcrossBranch.name))
        if switches.off:
            self._check_that_all_can_move(switches)

    def approach(self, theta: Floats, *, widely: bool) -> Floats | None:
        """Before warm-up, a piece of any search for a better θ. None when there is no more."""
        main = self.densities[0]
        nearer = main.approach(main.own(theta), widely=widely)
        return None if nearer is None else main.whole(nearer)

    def move(self, theta: Floats, learn: bool) -> tuple[Floats, Trajectory | None]:
        """The next θ, and a trajectory that the walker must take with it, if any."""
        theta = self.densities[0].own(theta)
        for density, moves in zip(self.densities, self.moves, strict=True):
            density.is_learning = learn
            if has_begun := density.begin(theta):
                moves.step(density, self._rng)
                theta = density.end()
        theta = self.densities[0].whole(theta)
        return (self.across and has_begun and self.across.move(theta)) or (theta, None)

    def tune(self, theta: Floats, typical: Floats) -> Floats:
        """Adapt to the moves made with `learn`. Returns the θ for the walker to tune at."""
        theta, typical = map(self.densities[0].own, (theta, typical))
        point = self.prior.scale.to_free(typical)
        for density, moves in zip(self.densities[::-1], self.moves[::-1], strict=True):
            density.stand_at(theta)
            moves.adapt(density, point)
            for_walker = density.tune(theta, typical)
            density.invalid.clear()
        if self.across:
            self.across.look_for_branches(theta)
        self.prior.has_collapsed = False
        return self.densities[0].whole(for_walker)

    def tuning(self) -> State:
        """The fits that a chain on the next window would need many sweeps to make."""
        return {
            k: v for name, move in self._fitted() for k, v in nested(name, move.state()).items()
        }

    def adopt(self, tuned: State) -> None:
        for name, move in self._fitted():
            if own := part(name, tuned):
                move.restore(own)

    def tries(self) -> Tries:
        return Tries.total(density.tries for density in self.densities)

    def warnings(self) -> list[str]:
        found = [warning for density in self.densities for warning in density.warnings()]
        return [*(self.across.warnings() if self.across else []), *found, *self.prior.warnings()]

    def _fitted(self) -> list[tuple[str, EllipticalSlices]]:
        parts = self.moves[0].parts()
        return [(str(move.group), move) for move in parts if isinstance(move, EllipticalSlices)]

    def _check_that_all_can_move(self, switches: Switches) -> None:
        for moves in self.moves:
            parts = moves.parts()
            if not any(move.changes_the_rest for move in parts):
                left = "the parameters"
            elif self.prior.hyperparameters and not any(m.changes_hyperparameters for m in parts):
                left = "the hyperparameters"
            else:
                continue
            off = ", ".join(sorted(each for each in switches.off if each.startswith("theta-")))
            raise InputError(f"without {off}, this sampler has no move left for {left}")
