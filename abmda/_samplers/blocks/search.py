"""Finding a start with the Gibbs step itself: under a soft target, which is then cooled."""

import numpy as np

from abmda._jit import Floats
from abmda._samplers.blocks.histories import Blocks
from abmda._samplers.blocks.running import ABSENT
from abmda._samplers.blocks.structure import Structure
from abmda._samplers.blocks.theta import BlockDensity
from abmda._samplers.stream import new_stream
from abmda._samplers.switches import Switches
from abmda._samplers.theta.first import better_theta
from abmda._samplers.theta.prior import ThetaPrior
from abmda._samplers.theta.updates import ThetaMoves

_COOLINGS = (8, 16, 32, 64, 128)  # the scans of each try, from soft to hard
SCANS = sum(_COOLINGS)
_GENTLE, _HARDEST = 1e-3, 1e-20
_EAGERNESS = 2.0
_ROUNDS = (1e-3, 1e-5, 1e-7, 1e-9)  # the softness of the scans that alternate with moves of θ
_TRIES = 12  # values of θ for each parameter, in each of the first two rounds


def target_at(scan: int) -> tuple[float, float]:
    """The softness and the eagerness. Each try cools more slowly than the last.

    Every other one favours any signal over none. An epidemic then spreads as far as the readings
    let it, which builds a long chain of cases far sooner than a chance redraw would.
    """
    ends = np.cumsum(_COOLINGS)
    attempt = np.searchsorted(ends, scan, side="right")
    done = 1 - (ends[attempt] - 1 - scan) / (_COOLINGS[attempt] - 1)
    if attempt % 2:
        return _HARDEST**3, _EAGERNESS
    softest = 1.0 if attempt else _GENTLE  # the first keeps near a trajectory that was loaded
    return softest * (_HARDEST / softest) ** done**3, 1.0


def suited_theta(structure: Structure, theta: Floats, rng: np.random.Generator) -> Floats:
    """A θ that suits histories which fit the readings. At an absurd θ, none has any weight."""
    problem = structure.problem
    if not len(theta) or not structure.edges.all():
        return theta
    blocks = Blocks(structure, theta, new_stream(rng))
    density = BlockDensity(ThetaPrior(problem), lambda: blocks, rng, softness=_HARDEST)
    moves = ThetaMoves([density], rng, Switches())

    def fit(candidate: Floats) -> float:
        return density.log_density(density.scale.to_free(candidate))

    for turn, softness in enumerate(_ROUNDS):
        blocks.theta = theta
        blocks.scan(rng.permutation(len(blocks.paths)), softness)
        if turn < 2 or (blocks.paths == ABSENT).any():
            theta = better_theta(problem, theta, fit, _TRIES * len(theta), rng)
        if (blocks.paths != ABSENT).all():
            theta = moves.move(theta, learn=True)[0]
    return theta
