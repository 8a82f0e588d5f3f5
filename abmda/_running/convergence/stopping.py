"""Whether the draws have converged, and when to ask again. Nothing here reads the clock."""

import math
from typing import NamedTuple

import numpy as np

from abmda._jit import Floats
from abmda._problem.arrays import Sums
from abmda._problem.trait_programs import without_traits
from abmda._problem.trait_sums import count_behind
from abmda._results.diagnostics import MOST_R_HAT, Diagnosis, diagnose
from abmda._results.sample import Sketcher
from abmda._running.convergence.agreement import Agreement, agreement_on_cells, agreement_on_totals
from abmda._running.convergence.variables import Variables, sums_over
from abmda._running.storage.draws import DrawFile
from abmda._running.storage.summaries import Summaries

_LEAST_DRAWS = 100  # a chain; with fewer, ESS and R̂ are too noisy to stop on
# Totals hardly show a sampler's slow cells, but their mean occupancy does, so the draws must be
# many enough to outlast them.
_OUTLAST, _LONGEST_WAIT = 10, 4000  # draws for each effective one asked for, and at most in all
_MOST_DRAWS_READ = 1 << 17  # of one variable, in all chains, for a first look
_PATIENCE = 250  # draws for each effective one asked for, after which what is stuck stays so


class Convergence(NamedTuple):
    diagnoses: dict[str, Diagnosis]  # without the stand-ins that are of no use
    constant: list[str]  # fixed by the constraints
    stuck: list[str]
    slow: list[str]  # moving, but short of the target
    agents: dict[str, Agreement]  # on their totals and their cells, if the variables have converged

    @property
    def disagreement(self) -> str:
        return next((each.warning for each in self.agents.values() if each.warning), "")

    @property
    def converged(self) -> bool:
        return not (self.stuck or self.slow or self.disagreement)


class Judge:
    def __init__(
        self, variables: Variables, file: DrawFile, chains: int, target_ess: float
    ) -> None:
        self.variables, self.file, self._chains, self._target = variables, file, chains, target_ess
        self._is_fixed: dict[str, bool] = {}

    def rough_diagnoses(self, draws: int) -> dict[str, Diagnosis]:
        """Diagnoses in bounded memory. Those of long chains are thinned, and understate ESS."""
        return self._diagnose(draws, -(-draws * self._chains // _MOST_DRAWS_READ))

    def verdict(
        self, draws: int, summaries: Summaries, *, is_final: bool, may_prove: bool
    ) -> Convergence:
        """Proofs can be slow, so they wait until nothing else is in the way, or until the end."""
        diagnoses = self._diagnose(draws, 1) if is_final else self.rough_diagnoses(draws)
        is_thinned = not is_final and draws * self._chains > _MOST_DRAWS_READ
        if is_thinned and not self._slow(diagnoses, min(self._target, _MOST_DRAWS_READ / 4)):
            diagnoses = self._diagnose(draws, 1)
        slow = self._slow(diagnoses, self._target)
        still = [name for name, each in diagnoses.items() if each.stuck]
        if may_prove and (is_final or not slow):
            for name in (each for each in still if each not in self._is_fixed):
                occupancy = summaries.moments(draws * self._chains)
                self._is_fixed[name] = self._prove(name, diagnoses[name].mean, *occupancy)
        constant = [name for name in still if self._is_fixed.get(name)]
        stuck = [name for name in still if name not in constant]
        agents = {} if stuck or slow else self._agreement(draws, summaries)
        return Convergence(diagnoses, constant, stuck, slow, agents)

    def first_look(self, *, outlast: bool) -> int:
        outlasting = min(_OUTLAST * self._target, _LONGEST_WAIT) if outlast else 0
        return max(_LEAST_DRAWS, math.ceil(max(self._target, outlasting) / self._chains))

    def next_look(self, draws: int, verdict: Convergence) -> int:
        """About when the slowest variable should get there; R̂ - 1 falls as one over the draws."""
        slow = [verdict.diagnoses[name] for name in verdict.slow]
        wanted = [(self._target / e.ess, (e.r_hat - 1) / (MOST_R_HAT - 1) / 2) for e in slow]
        growth = np.nan_to_num(wanted or math.inf, nan=math.inf).max()
        return math.ceil(draws * np.clip(growth, 1.1, 1.5))

    def is_hopeless(self, draws: int, verdict: Convergence) -> bool:
        """After a very long time, is all that is left frozen, or a disagreement on the agents?"""
        is_frozen = all(verdict.diagnoses[name].frozen for name in verdict.slow)
        return is_frozen and draws * self._chains >= _PATIENCE * self._target

    def _agreement(self, draws: int, summaries: Summaries) -> dict[str, Agreement]:
        problem = self.variables.problem
        return {
            "totals": agreement_on_totals(Sketcher(problem), problem, summaries),
            "cells": agreement_on_cells(problem, summaries, draws, self._chains),
        }

    def _diagnose(self, draws: int, stride: int) -> dict[str, Diagnosis]:
        names, declared = self.variables.names, self.variables.declared
        found = {k: diagnose(self.file.column(i, draws, stride)) for i, k in enumerate(names)}
        # A stand-in that stays put shows nothing, unless nothing at all moves.
        kept = declared + all(each.stuck for each in found.values())
        found = {k: e for i, (k, e) in enumerate(found.items()) if i < kept or not e.stuck}
        derived = self.variables.problem.derived.of(
            lambda name: self.file.column(names.index(name), draws, stride),
            (self._chains, len(range(0, draws, stride))),
        )
        return found | {k: e for k, x in derived.items() if (e := diagnose(x)).can_be_judged}

    @staticmethod
    def _slow(diagnoses: dict[str, Diagnosis], target: float) -> list[str]:
        return [k for k, each in diagnoses.items() if not each.stuck and not each.meets(target)]

    def _prove(self, name: str, value: float, mean: Floats, sd: Floats) -> bool:
        """Do the constraints fix a variable? `mean` and `sd` are the occupancy's."""
        from abmda._polyhedron.fixed import provably_fixed

        whole, index = self.variables.problem, self.variables.names.index(name)
        if whole.simulator:
            # It has no constraints. But each new trajectory is drawn whole, so a sum that stays put
            # while others move is not held by the sampler.
            return index < len(whole.statistic_names) and bool(sd.max() > 1e-6 * abs(mean).max())
        problem = without_traits(whole)
        if index < len(problem.statistic_names):
            if (count := count_behind(whole, index, value)) is None:
                return False
            start, member, of_events = problem.statistics
            members = member[start[index] : start[index + 1]]
            sums = Sums(np.array([0, len(members)]), members, of_events[index : index + 1])
            return bool(provably_fixed(problem, sums, [count]).all())
        if index < self.variables.declared or sd.any():
            return False
        # The stand-in stands for the occupancy, all of which must be fixed.
        counts = mean.ravel()
        sums = sums_over([np.flatnonzero(counts == 0), *np.argwhere(counts)])
        return bool(provably_fixed(problem, sums, [0, *counts[counts > 0]]).all())
