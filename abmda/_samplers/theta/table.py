"""Which moves of θ are used on which density.

| The density | Few parameters | Dozens | With a hierarchy, also |
| --- | --- | --- | --- |
| Given a tally | Slices along each axis | Hamiltonian, and two slices | Interweaving |
| An exact marginal | The mixture | Hamiltonian | Surrogate, or non-centred among dozens |
| A noisy marginal | The mixture | Hamiltonian, in the mixture | Hamiltonian and non-centred |
| Any other | Elliptical slices, from the prior | The same | Interweaving |

The *mixture* shares the work among independence proposals, a random walk and proposals from the
prior. A density that has no gradient does without the Hamiltonian move. A particle filter's
independence proposals are decided by `renewal`.
"""

from collections.abc import Sequence

from abmda._samplers.switches import Switches
from abmda._samplers.theta.added import AddedMove
from abmda._samplers.theta.conditional import GivenTally
from abmda._samplers.theta.density import ThetaDensity
from abmda._samplers.theta.elliptical import EllipticalSlices
from abmda._samplers.theta.hamiltonian import Hamiltonian
from abmda._samplers.theta.interweaving import Interweaving, NonCentred
from abmda._samplers.theta.marginal import Marginal
from abmda._samplers.theta.move import Mixture, Move, Shuffled
from abmda._samplers.theta.proposals import FromPrior, Independence, RandomWalkMove
from abmda._samplers.theta.renewal import Renewal
from abmda._samplers.theta.slices import AxisSlices
from abmda._samplers.theta.surrogate import Surrogate

_PROPOSALS = 3  # of a mixture, after each sweep
_SLICES_AMONG_DOZENS = 2  # which cross the jumps that a gradient cannot see


def moves_for(density: ThetaDensity, switches: Switches) -> Shuffled:
    prior, moves = density.prior, list[Move]()
    if isinstance(density, GivenTally):
        moves += [Hamiltonian()] if prior.is_dozens and switches.allows(Hamiltonian.name) else []
        most = _SLICES_AMONG_DOZENS if moves else None
        moves += [AxisSlices(most, from_prior=switches.allows(FromPrior.name))]
    elif not isinstance(density, Marginal):
        moves += map(EllipticalSlices, density.groups)
        moves += [] if prior.gaussian else [FromPrior(times=0.3)]
    elif density.has_gradient and not density.is_noisy and switches.allows(Hamiltonian.name):
        moves += [Hamiltonian(), *([NonCentred(prior)] if prior.hyperparameters else [])]
    else:
        mixed = [each for each in _mixed(density) if switches.allows(each[1].name)]
        moves += [Mixture(mixed, _PROPOSALS)] if mixed else []
    if prior.hyperparameters and not isinstance(density, Marginal):
        moves += [Interweaving(prior)]
    moves += [AddedMove(name, propose, prior.size) for name, propose in switches.added]
    return Shuffled([move for move in moves if switches.allows(move.name)])


def _mixed(density: Marginal) -> Sequence[tuple[float, Move]]:
    """The moves of a mixture, each with a first guess at its share."""
    prior, long = density.prior, list[tuple[float, Move]]()
    if density.has_gradient:
        long += [(0.5, Hamiltonian(is_rough=True))]
        long += [(0.1, NonCentred(prior))] if prior.hyperparameters else []
    elif prior.hyperparameters and not density.is_noisy:
        stand_in = GivenTally(prior)
        long += [(0.6, Surrogate(stand_in, moves_for(stand_in, Switches())))]
    plain = [(0.1, RandomWalkMove(prior.size)), (0.05, FromPrior())]
    # An exact sum is cheap only if it may stop at a floor, which a renewal does not have.
    independent = Renewal() if density.is_unbiased and density.is_noisy else Independence()
    return [*long, (0.05 if long else 0.7, independent), *plain]
