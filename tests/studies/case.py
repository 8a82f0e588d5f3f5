"""One seed's study: its plan, injections and readings, and the oracle's answers to it."""

import functools
from dataclasses import dataclass

import numpy as np

import abmda
from tests.studies import tables
from tests.studies.injections import draw_injections
from tests.studies.model import Outbreak, OutbreakWithBirths
from tests.studies.plan import Plan, draw_plan
from tests.studies.readings import Survey, draw_survey
from tests.studies.scores import effective_size, normalised
from tests.studies.worlds import Worlds

_WORLDS = {"short": 5000, "long": 1000}
_LEAST_ESS = 150


class Oracle:
    """A case's worlds, with their weights before the readings and after."""

    def __init__(self, survey, worlds):
        self.worlds = worlds
        by_row = [survey.log_likelihood(row, worlds) for row in survey.rows]
        self.log_likelihoods = np.reshape(by_row, (-1, worlds.size))
        self.prior = normalised(worlds.log_weight)
        self.posterior = normalised(worlds.log_weight + self.log_likelihoods.sum(axis=0))


@dataclass
class Case:
    seed: int
    plan: Plan
    injections: list
    survey: Survey
    statistics: dict  # of selectors. The one named "load" sums the trait
    oracle: Oracle

    @functools.cached_property
    def larger_oracle(self):
        """Independent of the first, for a second look."""
        size, rng = 5 * self.oracle.worlds.size, np.random.default_rng([self.seed, 1])
        return Oracle(self.survey, Worlds(self.plan, self.injections, size, rng))

    def variables(self, worlds):
        """Each statistic and some free parameters, in each world."""
        sums = {name: worlds.total(x, name == "load") for name, x in self.statistics.items()}
        return sums | self.plan.parameters.watched(worlds.p)

    def study(self, folder):
        """As abmda takes it. A table may be written to `folder`."""
        plan = self.plan
        return abmda.Study(
            (Outbreak if plan.features["births"] == "none" else OutbreakWithBirths)(plan),
            plan.steps,
            fermionic=plan.features["fermionic"] == "yes",
            parameters=plan.parameters.declared(),
            inject=[abmda.Inject(each.name, **each.keywords) for each in self.injections],
            observe=[tables.observe(self.survey, folder)] if self.survey.rows else [],
            statistics={
                name: tables.where(plan, selector) | ({"load": "sum"} if name == "load" else {})
                for name, selector in self.statistics.items()
            },
            dates=tables.dates(plan),
        )


def draw_case(seed, features):
    """A study with these features, or None if the oracle can weigh no readings of any it tries."""
    rng = np.random.default_rng([seed, 0])
    for _ in range(8):
        plan = draw_plan(features, rng)
        injections = draw_injections(plan, rng)
        worlds = Worlds(plan, injections, _WORLDS[features["horizon"]], rng)
        for _ in range(4 if effective_size(worlds.log_weight) > _LEAST_ESS else 0):
            survey = draw_survey(plan, worlds, _LEAST_ESS, rng)
            # A line list with no case in it would be no table at all.
            if any(row.reading or features["table"] != "line list" for row in survey.rows):
                oracle = Oracle(survey, worlds)
                return Case(seed, plan, injections, survey, _statistics(plan, oracle), oracle)
    return None


def _statistics(plan, oracle):
    """Sums that vary under the posterior, since one that hardly moves keeps a run from ending."""
    candidates = {
        "load": plan.select(plan.steps),
        "ill": plan.select(plan.steps, ("I",)),
        "sickened": plan.select(range(plan.steps), action="sicken"),
        "first": plan.select(range(2), places=plan.space.places[:1]),
    }
    if plan.features["trait"] == "none":
        del candidates["load"]

    def varies(name):
        values = oracle.worlds.total(candidates[name], name == "load")
        return np.bincount(np.unique(values, return_inverse=True)[1], oracle.posterior).max() < 0.9

    return {name: candidates[name] for name in list(filter(varies, candidates))[:2]}
