"""The numbers of one study's model, which abmda's side and the oracle both read.

Every study is an outbreak. The susceptible (S) sicken, may wait in a stage (E1, E2, ...), and are
then infectious (I). The infectious move, and in the end die or give way to a litter of S.
"""

from dataclasses import dataclass
from types import SimpleNamespace
from typing import NamedTuple

from tests.studies.operators import OPERATORS
from tests.studies.priors import Parameters
from tests.studies.spaces import SPACES, Space

AHEAD = 2  # the steps of a forecast
_LONG_CELLS = 2000  # times × states, on a long horizon


class Selector(NamedTuple):
    times: range
    places: tuple
    healths: tuple
    action: str | None = None


@dataclass(frozen=True)
class Plan:
    features: dict
    space: Space
    parameters: Parameters
    steps: int
    stages: tuple  # the labels between S and I
    shift: int  # of the stage's length
    people: int  # the susceptible in each place at first
    infectious: float  # roughly how many a place has
    background: float  # the hazard of sickening with nobody infectious
    pace: float  # slows a long study down, so that something is left to happen at its end

    @property
    def healths(self):
        return ("S", *self.stages, "I")

    def select(self, times, healths=None, places=None, action=None):
        times = range(times, times + 1) if isinstance(times, int) else times
        return Selector(times, places or self.space.places, healths or self.healths, action)

    def row(self, t, place, **columns):
        """What a function `(row, p)` may read."""
        return SimpleNamespace(t=t, **dict(zip(self.space.axes, place, strict=True)), **columns)

    def share(self, role, p, when=None, where=None):
        """A number from 0 to 1. The parameters set it in one role, and in others it is constant."""
        return self.parameters.share(p, when, where) if role == self.features["role"] else 0.4

    def mean_stay(self, p, when, where):
        return 1 + 1.5 * self.share("stage", p, when, where)

    def mean_litter(self, p, when, where):
        return 0.2 + 0.6 * self.share("offspring", p, when, where)

    def mean_young(self, p, when, where, ill):
        """Of one infectious agent in one step, when `ill` are infectious in all."""
        return self.pace * (0.2 + self.share("death", p, when, where)) / (1 + ill / self.people)

    def mean_load(self, p, where):
        return 0.5 + 2 * self.share("trait", p, None, where)


def draw_plan(features, rng):
    space = SPACES[features["space"]](rng)
    stages = () if features["stage"] == "none" else ("E1", "E2", "E3")[: rng.integers(2, 4)]
    steps, pace = int(rng.integers(2, 4)) + len(stages) // 2, 1.0
    if features["horizon"] == "long":
        steps = min(_LONG_CELLS // (len(space.places) * (2 + len(stages))), 500)
        pace = 4 / steps
    people = {
        "few": 1 if features["fermionic"] == "yes" or len(space.places) > 2 else 2,
        "dozens": int(rng.integers(12, 60)),
        "crowd": int(10 ** rng.uniform(4, 6)),
    }[features["size"]]
    # The oracle's worlds must often match a reading, so a sharp one needs small numbers to count.
    is_sharp = OPERATORS[features["operator"]].is_sharp or features["instrument"] == "precise"
    infectious = min(people, 2) if is_sharp or rng.random() < 0.3 else people
    background = 0.25 * infectious / people
    if features["coupling"] != "none" and (features["arrivals"] == "rare" or rng.random() < 0.2):
        background = 0.0
    parameters = Parameters(features["parameters"], features["prior"], space, steps + AHEAD)
    # A shift would leave a stage of two steps one length only, whatever its law is.
    shift = int(rng.integers(2)) * (len(stages) > 2 or features["role"] != "stage")
    return Plan(
        features, space, parameters, steps, stages, shift, people, infectious, background, pace
    )
