"""Explaining a proof of impossibility by a minimal set of observations that cannot all hold."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from abmda._jit import Flags, Ints
from abmda._model.selectors import describe
from abmda._polyhedron.search import Proof, Search
from abmda._polyhedron.solver import OutOfTimeError
from abmda._problem.arrays import UNBOUNDED, Trajectory
from abmda._problem.problem import Problem
from abmda._problem.sums import owners

NOTHING_FITS = "no trajectory fits the observations"
_OPENING = f"{NOTHING_FITS}. Given the model and its injections,"
_LEVELS = 4  # of the search for a trajectory that shows a row to be needed
_MOST_LISTED = 100
_ASSUMPTION = "the Fermionic assumption (at most one agent for each time, state and action)"
_THE_ONLY_CAUSE = (
    f"The cause is {_ASSUMPTION} alone: without it, every observation can hold. "
    "Set fermionic = false."
)
_NOISE = (
    "Check for a slip. If the readings can be wrong, use a noisy operator: binomial-count for "
    "missed agents, poisson-count with a background for errors either way, or presence with miss "
    "and false_alarm."
)


def explanation(search: Search, proof: Proof) -> str:
    """Whatever has been shown when the time runs out is still true, and is said."""
    problem, conflict = search.problem, _Conflict(search)
    unassumed = replace(problem, fermionic=False)
    note, other = "", None
    with suppress(OutOfTimeError):
        conflict.minimise(proof)
        if problem.fermionic:
            freer = _Conflict(Search(unassumed, search.exact.theta, search.rng, search.solver))
            if isinstance(freer.decide(conflict.terms), Trajectory):
                note = f"This conflict rests on {_ASSUMPTION}."
                found = freer.decide(freer.terms)
                if isinstance(found, Trajectory):
                    note = _THE_ONLY_CAUSE
                elif found is not None:
                    other = freer
                    other.minimise(found)
    lines = [f"{_OPENING} {conflict.describe()}", note]
    if other:
        lines.append(f"Even without that assumption, {other.describe()}")
    return "\n".join(filter(None, [*lines, _NOISE if conflict.terms else ""]))


def plain_explanation(problem: Problem, terms: list[int]) -> str:
    """For observation terms that were proved in another way not to hold together."""
    lines = [f"{_OPENING} {_described(problem, terms, is_minimal=False)}"]
    lines += [f"This may rest on {_ASSUMPTION}."] * problem.fermionic + [_NOISE] * bool(terms)
    return "\n".join(lines)


class _Conflict:
    """`terms` cannot all hold. That stays true at each step, so the time may run out at any."""

    def __init__(self, search: Search) -> None:
        self._search = search
        self.terms = list(range(len(search.problem.observations.term_kind)))
        self._minimal = False

    def decide(self, terms: list[int]) -> Trajectory | Proof | None:
        return self._search.decide(self._flags(terms), levels=_LEVELS)

    def minimise(self, proof: Proof) -> None:
        """Show each term to be needed by a trajectory that fits the others, or else drop it."""
        self._shrink(proof)
        unsure, tried = set(), set()
        while untried := [term for term in self.terms if term not in tried]:
            tried.add(untried[0])
            others = [term for term in self.terms if term != untried[0]]
            found = self.decide(others)
            if isinstance(found, Proof):
                self.terms = others
                self._shrink(found)
            elif found is None:
                unsure.add(untried[0])
        self._minimal = unsure.isdisjoint(self.terms)

    def describe(self) -> str:
        return _described(self._search.problem, self.terms, self._minimal)

    def _shrink(self, proof: Proof) -> None:
        """Keep only the terms that this proof needs: each ends the shortest list refuted."""
        order = np.argsort(self._ranks(proof)[self.terms], kind="stable")
        needed: list[int] = []
        rest = [self.terms[i] for i in order]
        while rest and not self._search.refutes(self._flags(needed), proof):
            enough, too_few = len(rest), 0
            while enough - too_few > 1:
                length = min(4 * too_few + 4, (too_few + enough) // 2)
                if self._search.refutes(self._flags(needed + rest[:length]), proof):
                    enough = length
                else:
                    too_few = length
            needed, rest = [*needed, rest[enough - 1]], rest[: enough - 1]
            self.terms = needed + rest
        self.terms = needed

    def _flags(self, terms: list[int]) -> Flags:
        flags = np.zeros(len(self._search.problem.observations.term_kind), bool)
        flags[terms] = True
        return flags

    def _ranks(self, proof: Proof) -> Ints:
        """For a short set, try first the terms near the trouble, and those that say most."""
        problem, (owner, cell) = self._search.problem, self._search.system.members()
        observations = problem.observations
        distance = np.zeros(len(observations.low))
        if len(proof.suspects):
            apart = self._search.locality.distances(proof.suspects)
            times = np.flatnonzero(np.isfinite(apart).any(axis=1))
            waits = abs(np.arange(len(apart))[:, None] - times).min(axis=1)
            distance[:] = np.inf
            np.minimum.at(distance, owner, np.maximum(apart.min(axis=0), waits[:, None]).flat[cell])
        factor, kind = owners(observations.term_start), observations.term_kind
        low, high = problem.kinds.low[kind], problem.kinds.high[kind]
        size = np.diff(observations.sums.member_start)[factor]
        keys = -size, distance[factor], (low == 0) & (size == 1), (low == 0) & (high == UNBOUNDED)
        return np.argsort(np.lexsort(keys))


def _described(problem: Problem, terms: list[int], is_minimal: bool) -> str:
    if not terms:
        places = dict.fromkeys(each.place or each.source for each in problem.injection_entries)
        return f"none is possible whatever is observed. See {'; '.join(places)}"
    entry, row = problem.observations.term_entry, problem.observations.term_row
    by_row = {(entry[term], row[term]): term for term in terms}
    terms = [by_row[key] for key in sorted(by_row)]
    fewer = "though any fewer of them can" if is_minimal else "and perhaps fewer are enough"
    several = f"these {len(terms):,} rows cannot all hold, {fewer}:"
    lines = ["this row cannot hold:" if len(terms) == 1 else several]
    lines += [f"  {problem.where(t)}: {_reading(problem, t)}" for t in terms[:_MOST_LISTED]]
    if len(terms) > _MOST_LISTED:
        lines.append(f"  and {len(terms) - _MOST_LISTED:,} more")
    return "\n".join(lines)


def _reading(problem: Problem, term: int) -> str:
    entry = problem.observation_entries[problem.observations.term_entry[term]]
    row = problem.observations.term_row[term]
    return f"{entry.name} of {describe(problem.axes, entry.boxes, row)} is {entry.shown(row)}"
