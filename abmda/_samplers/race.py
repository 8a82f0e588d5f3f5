"""`auto`'s race, which decides the sampler while the chains warm up.

Each sampler has an *outlook*: the work that a whole run with it is expected to take. Once its
chains have mixed enough to measure that, it is the measured value. Before then it is a hopeful
guess, which rises with the work that it has spent in vain. The sampler with the best outlook always
runs the next lap, and wins if its outlook is a measured one.

So a favourite that will soon finish never meets a rival, and a rival is not even built until its
first guess is the best. Work is counted, in about nanoseconds, and never timed, so a seed fixes
the winner.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from abmda._errors import AbmdaError
from abmda._jit import Floats
from abmda._problem.autocovariance import correlation_time
from abmda._samplers.interface import Sampler

DRAWS = 400  # effective ones, of the run that an outlook is for
PROJECTIONS = 6  # the first of a sweep's numbers: sums of the occupancy with random weights
_FIRST_LAP, _GROWTH = 200_000_000, 1.4  # of each chain's work
_RIVALS_CHAINS = 2
# An outlook that is not measured is at least this many times the work spent so far.
_OF_FAVOURITE, _OF_PROMISING, _OF_OTHERS = 4, 3, 16
_HOPE = 0.4  # of the cost that chains show before they have mixed, since tuning will lower it
_MARGIN = 1.5  # by which a rival's measured outlook must be better, since it is rough
_LONGEST = 2e11  # of all the work, after which the best so far wins
_FEWEST_SWEEPS = 24
_CREDIBLE = 6  # effective draws of each chain. One that hardly moves seems to give a few
_SLOW_CELLS = 10  # the draws that a run takes for each effective one, if cells may be slow
_APART = 6.0  # standard errors, between samplers that disagree


class Admission(NamedTuple):
    """What comes of asking a rival to enter."""

    sampler: Sampler | None  # None if it is to be asked again when its `promise` is the best
    promise: float = 0.0  # a guess at its outlook
    is_promising: bool = False  # is that guess from a test of its own?


class Rival(NamedTuple):
    name: str
    promise: float  # which must allow for building it
    enter: Callable[[Floats, float], Admission]  # given the leader's θ and its outlook


@dataclass
class Lane:
    """One chain's progress."""

    work: int = 0
    numbers: list[Floats] = field(default_factory=list)  # after each sweep
    work_at: list[int] = field(default_factory=list)
    is_settled: bool = False
    needs_start: bool = False  # it has stopped short of the integer program


class MixingRate(NamedTuple):
    """Of a sampler's chains, from the later part of their sweeps."""

    cost: float  # the work for one effective draw of the slowest number
    is_credible: bool
    is_frozen: bool
    means: Floats
    sds: Floats
    errors: Floats


@dataclass(eq=False)
class Entrant:
    name: str
    promise: float
    lanes: list[Lane]
    sampler: Sampler | None = None
    enter: Callable[[Floats, float], Admission] | None = None
    patience: float = _OF_OTHERS
    budget: float = 0.0  # of each chain, by the end of the present lap
    has_settled: bool = False  # had all its chains, when that lap began?
    mixing: MixingRate | None = None
    failure: AbmdaError | str = ""

    @property
    def spent(self) -> int:
        return sum(lane.work for lane in self.lanes)

    @property
    def is_measured(self) -> bool:
        return bool(self.mixing and self.mixing.is_credible)

    @property
    def least_cost(self) -> float:
        """A hopeful guess at the work of an effective draw, from the sweeps that it has made."""
        if self.mixing:
            return _HOPE * self.mixing.cost
        steps = [np.diff(lane.work_at) for lane in self.lanes if len(lane.work_at) > 2]
        return float(np.concatenate(steps).mean()) if steps else 0.0

    def running(self) -> list[int]:
        """The chains that have yet to finish the lap. Those that have settled wait for the rest."""
        lanes = [(k, lane) for k, lane in enumerate(self.lanes) if lane.work < self.budget]
        return [k for k, lane in lanes if self.has_settled or not lane.is_settled]

    def begin_lap(self) -> None:
        self.has_settled = all(lane.is_settled for lane in self.lanes)
        least = min(x.work for x in self.lanes if self.has_settled or not x.is_settled)
        self.budget = max(_GROWTH * max(self.budget, least), _FIRST_LAP)

    def measure(self) -> None:
        assert self.sampler
        if min(len(lane.numbers) for lane in self.lanes) < _FEWEST_SWEEPS:
            return
        later = [np.array(lane.numbers[len(lane.numbers) // 3 :]) for lane in self.lanes]
        work = sum(lane.work - lane.work_at[len(lane.numbers) // 3 - 1] for lane in self.lanes)
        draws = np.concatenate(later)
        # Chains that disagree show, end to end, as a long correlation time.
        times = np.array([*map(correlation_time, draws.T)])
        sweeps = max(times.max(), _SLOW_CELLS * self.sampler.has_slow_cells)
        self.mixing = MixingRate(
            cost=work / len(draws) * sweeps,
            is_credible=len(draws) >= _CREDIBLE * max(len(later), 2) * times.max(),
            is_frozen=not any(np.ptp(each[:, :PROJECTIONS], axis=0).any() for each in later),
            means=draws.mean(axis=0),
            sds=draws.std(axis=0),
            errors=draws.std(axis=0) * np.sqrt(times / len(draws)),
        )


class Race:
    def __init__(self, favourite: Sampler, rivals: Sequence[Rival], chains: int) -> None:
        def lanes(count: int) -> list[Lane]:
            return [Lane() for _ in range(min(count, chains))]

        self.favourite = Entrant(favourite.name, 0, lanes(chains), favourite, None, _OF_FAVOURITE)
        self.entrants = [self.favourite]
        self.entrants += [
            Entrant(x.name, x.promise, lanes(_RIVALS_CHAINS), None, x.enter) for x in rivals
        ]

    @property
    def spent(self) -> int:
        return sum(each.spent for each in self.entrants)

    def outlook(self, entrant: Entrant) -> float:
        mixing = entrant.mixing
        # A frozen chain looks perfect. It is right only if the readings leave one trajectory.
        others_move = any(each.mixing and not each.mixing.is_frozen for each in self.entrants)
        is_frozen = mixing and mixing.is_frozen and (others_move or entrant is not self.favourite)
        if entrant.failure or (is_frozen and (entrant.is_measured or entrant.has_settled)):
            return math.inf
        if mixing and mixing.is_credible:
            has_margin = entrant is not self.favourite and self.favourite.is_measured
            return DRAWS * mixing.cost * (_MARGIN if has_margin else 1)
        return max(entrant.promise, entrant.patience * entrant.spent, DRAWS * entrant.least_cost)

    def leader(self) -> Entrant:
        return min(self.entrants, key=self.outlook)

    def is_over(self) -> bool:
        leader = self.leader()
        is_alone = sum(self.outlook(each) < math.inf for each in self.entrants) < 2
        has_begun = all(lane.numbers for lane in leader.lanes)
        is_decided = leader.is_measured or (has_begun and (is_alone or self.spent > _LONGEST))
        return is_decided or self.outlook(leader) == math.inf

    def winner(self) -> Entrant:
        """The best so far, even if the race is cut short."""
        running = [each for each in self.entrants if each.sampler and self.outlook(each) < math.inf]

        def rank(entrant: Entrant) -> tuple[bool, bool, float]:
            cost = entrant.mixing.cost if entrant.mixing else math.inf
            cost *= 1 if entrant is self.favourite else _MARGIN
            return not entrant.is_measured, not any(x.numbers for x in entrant.lanes), cost

        return min(running or [self.favourite], key=rank)

    def admit(self, rival: Entrant, theta: Floats) -> None:
        assert rival.enter
        best = min(self.outlook(each) for each in self.entrants if each.sampler)
        rival.sampler, promise, is_promising = rival.enter(theta, best)
        rival.promise = promise if rival.sampler else max(promise, 2 * rival.promise)
        rival.patience = _OF_PROMISING if is_promising else _OF_OTHERS

    def account(self) -> str:
        """What each sampler that was tried has shown, in a sentence."""
        parts = []
        for each in self.entrants:
            if each.failure:
                parts.append(f"{each.name} failed ({str(each.failure).rstrip('.')})")
            elif each.is_measured and each.mixing:
                parts.append(f"{each.name} {'is frozen' if each.mixing.is_frozen else 'is mixing'}")
            elif each.spent:
                has_begun = any(lane.numbers for lane in each.lanes)
                parts.append(
                    f"{each.name} {'has not mixed' if has_begun else 'has found no start'}"
                )
        return f"Of the samplers that were tried, {'; '.join(parts)}."

    def disagreement(self, names: Sequence[str]) -> str:
        """A warning, if two samplers that have both settled differ. `names` are of the numbers."""
        settled = [
            (each.name, each.mixing)
            for each in self.entrants
            if each.mixing and self.outlook(each) < math.inf and each.is_measured
            if all(lane.is_settled for lane in each.lanes)
        ]
        for name, mixing in settled[1:]:
            first, other = settled[0]
            allowed = np.maximum(
                _APART * np.hypot(mixing.errors, other.errors), mixing.sds + other.sds
            )
            is_apart = abs(mixing.means - other.means) > allowed + 1e-9 * abs(mixing.means)
            for k in np.flatnonzero(is_apart[PROJECTIONS:])[:1]:
                return (
                    f"the {first} and {name} samplers each settled in warm-up, but disagreed about "
                    f"{names[k]}. One of them has missed a part of the posterior. Run each by name "
                    "with more --chains, and compare them"
                )
        return ""
