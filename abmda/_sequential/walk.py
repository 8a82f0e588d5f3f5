"""One chain's work on one window: mending its forecast, settling, and drawing."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
from scipy import sparse

from abmda._errors import ImpossibleError, InputError, SearchError
from abmda._jit import Floats, Ints, kernel
from abmda._problem.arrays import Trajectory
from abmda._problem.problem import Problem
from abmda._problem.sums import totals
from abmda._samplers import chain as markov
from abmda._samplers.choose import choose_sampler
from abmda._samplers.interface import Sampler, State, Walker
from abmda._samplers.parameters.moves import ThetaMoves, theta_moves
from abmda._samplers.parameters.tally import Tally
from abmda._sequential.chains import Particle
from abmda._sequential.method import Draws
from abmda._sequential.window import Start, Window

_SETTLING = (3, 2, 3)  # draws' worth of sweeps before each tuning
_MOST_WARM_UP = 200  # sweeps. A window is walked again if its chains still disagree
_KEPT_ROWS = 20_000  # of paths, for each chain


class OutOfReachError(Exception):
    """No trajectory was found that joins a chain's fixed past to the observations."""


@runtime_checkable
class _Tunable(Protocol):
    """A walker whose tuning can be carried from window to window."""

    def tuning(self) -> State: ...

    def adopt(self, state: State) -> None: ...


class Plan(NamedTuple):
    """What all the chains do in a window."""

    sampler: str
    draws: int
    thinning: int
    start: Start | None = None  # if it is not each chain's own past
    gaussian: tuple[Floats, Floats] | None = None  # on θ's unconstrained scale, if not the prior


class Walk(NamedTuple):
    draws: Draws
    particles: Sequence[Particle]
    tuning: State
    warnings: list[str]


def walk(
    window: Window,
    plan: Plan,
    particle: Particle | None,
    tally: Tally | None,
    tuning: State,
    sums: Floats,
    rng: np.random.Generator,
) -> Walk:
    """Go on from `particle`, whose path may miss observations, or else search for a start.

    Each draw's occupancy after the fixed past, and its square, are added to `sums` [2, t, S].
    """
    if particle is None:
        problem = window.problem(None)
        sampler = _sampler(problem, plan.sampler)
        walker, theta = _settled(problem, sampler, rng)
    else:
        problem, trajectory = window.through(particle.path, plan.start)
        sampler, theta = _sampler(problem, plan.sampler), particle.theta
        walker = sampler.walker(theta.copy(), rng)
        if tuning and sampler.name == plan.sampler and isinstance(walker, _Tunable):
            walker.adopt(tuning)
        if not _mend(problem, walker, trajectory, theta, rng):
            if window.fixed >= 0:
                raise OutOfReachError
            walker, theta = _settled(problem, sampler, rng)

    moves = None
    if problem.parameters:
        moves = theta_moves(problem, walker, rng, past=tally, gaussian=plan.gaussian)
    moving = _Moving(walker, theta, moves)
    for turn, length in enumerate(_SETTLING):
        moving.sweep(length * plan.thinning, learn=True)
        moving.tune(walker_too=turn == 0 or not tuning)  # one that was carried over is near right

    times = slice(window.fixed + 1 - window.origin, window.end + 1 - window.origin)
    thetas, lasts, statistics, particles, every = [], [], [], [], 1
    for left in reversed(range(plan.draws)):
        moving.sweep(plan.thinning)
        trajectory, occupancy = walker.trajectory(), walker.occupancy()
        _add(occupancy[times], sums)
        thetas.append(moving.theta)
        lasts.append(occupancy[times.stop - 1].copy())
        statistics.append(totals(problem.statistics, occupancy, trajectory.events))
        if left % every == 0:
            particles.append(Particle(moving.theta, window.path(trajectory, occupancy)))
            if len(particles) == 1:
                every = len(particles[0].path) * plan.draws // _KEPT_ROWS + 1
    draws = Draws(np.array(thetas), sparse.csr_array(np.array(lasts)), np.array(statistics))
    is_of_use = sampler.name == plan.sampler
    tuning = walker.tuning() if is_of_use and isinstance(walker, _Tunable) else {}
    return Walk(draws, particles, tuning, moving.warnings())


class _Moving:
    """A walker's sweeps, with a move of θ after each."""

    def __init__(self, walker: Walker, theta: Floats, moves: ThetaMoves | None) -> None:
        self.theta, self._walker, self._moves = theta, walker, moves
        if moves:  # the search for a mode only shapes the proposals: θ stays where it is
            nearer: Floats | None = theta
            while nearer is not None:
                nearer = moves.approach(nearer)

    def sweep(self, count: int, *, learn: bool = False) -> None:
        walker = self._walker
        for _ in range(count):
            while not walker.advance():
                pass
            if self._moves:
                self.theta, trajectory = self._moves.move(self.theta, learn)
                walker.set_theta(self.theta)
                if trajectory is not None:
                    _load(walker, trajectory)

    def tune(self, *, walker_too: bool) -> None:
        if self._moves:
            self._moves.tune(self.theta, self.theta)
        if walker_too:
            self._walker.tune()

    def warnings(self) -> list[str]:
        return self._walker.warnings() + (self._moves.warnings() if self._moves else [])


def _sampler(problem: Problem, name: str) -> Sampler:
    try:
        return choose_sampler(problem, name).sampler
    except InputError:  # it suited the first chain, whose start is another
        return choose_sampler(problem).sampler


def _settled(problem: Problem, sampler: Sampler, rng: np.random.Generator) -> tuple[Walker, Floats]:
    chain = markov.Chain(problem, sampler, rng.integers(2**63, size=2).tolist())
    while chain.phase != markov.Phase.SAMPLING and chain.sweeps < _MOST_WARM_UP:
        chain.advance()
    _finish_search(chain.walker)  # in case its last sweep ended in a joint move
    return chain.walker, chain.theta


def _mend(
    problem: Problem,
    walker: Walker,
    trajectory: Trajectory,
    theta: Floats,
    rng: np.random.Generator,
) -> bool:
    """Bring the walker to a feasible trajectory: near this one if it can, else by the solver."""
    # A forecast breaks off where the timestep's probabilities are not valid.
    is_whole = (trajectory.events.sum(axis=2) == problem.occupancy(trajectory)[:-1]).all()
    if is_whole and _load(walker, trajectory):
        return True
    from abmda._polyhedron.start import find_start

    try:
        return _load(walker, find_start(problem, theta, rng, explain=False))
    except (ImpossibleError, SearchError):
        return False


def _load(walker: Walker, trajectory: Trajectory) -> bool:
    try:
        walker.load(trajectory)
        _finish_search(walker)
    except SearchError:
        return False
    return True


def _finish_search(walker: Walker) -> None:
    while not walker.find_start():
        pass


@kernel
def _add(occupancy: Ints, sums: Floats) -> None:
    for t in range(len(occupancy)):
        for state, n in enumerate(occupancy[t]):
            if n:
                sums[0, t, state] += n
                sums[1, t, state] += float(n) ** 2
