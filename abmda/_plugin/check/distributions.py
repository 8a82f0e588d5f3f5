"""The check that each operator, injection and prior simulates what it scores.

Draws come from the author's Python. An operator's or an injection's score is the traced one, within
the bounds derived for it, since that is what a sampler uses.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from abmda._jit import Floats
from abmda._model.distributions import InvalidArgumentError, draw
from abmda._model.entries import Entry
from abmda._model.vectors import declared_name
from abmda._plugin.check.subject import CheckError, Subject, blaming, surprising
from abmda._polyhedron.exact import Exact
from abmda._problem.coded_rows import boxes_of_cells
from abmda._problem.hierarchy import Conditional
from abmda._problem.joint import log_readings
from abmda._problem.readings import selected
from abmda._problem.sums import owners
from abmda._problem.tables import run_term

_DRAWS = 2000
_CASES = 8  # of each entry: a row, a θ and a count
_MOST_VALUES = 2000
_FEW_ATOMS = 3
_BINS = 40
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)

Score = Callable[[Floats], Floats]


def check_distributions(subject: Subject) -> str:
    problem, count = subject.problem, len(subject.problem.parameters)
    for entry in problem.observation_entries:
        count += _check_operator(subject, entry)
    for index, entry in enumerate(problem.injection_entries):
        count += _check_injection(subject, index, entry)
    vectors = set()  # one element of each is checked, given parents from the prior
    for name, prior, *_ in reversed(problem.parameters):
        if declared_name(name) in vectors:
            continue
        vectors.add(declared_name(name))
        if isinstance(prior, Conditional):
            prior = prior.given(subject.simulations[0].theta)
        with blaming(what := f"the prior of {name}, {prior.describe()}"):
            draws = np.array([prior.sample(subject.rng) for _ in range(_DRAWS)], float)
            _compare(what, draws, np.vectorize(prior.log_prob, [float]), is_prior=True)
    return f"in {count} cases of {_DRAWS:,} draws"


def _check_operator(subject: Subject, entry: Entry) -> int:
    assert entry.readings is not None
    problem, rng, done = subject.problem, subject.rng, 0
    rows = np.flatnonzero(~np.isnan(entry.readings))
    for case, row in enumerate(rng.choice(rows, _CASES) if len(rows) else []):
        simulated = subject.simulations[case % len(subject.simulations)]
        n, theta = (
            selected(problem, entry, np.array([row]), simulated.trajectory)[0],
            simulated.theta,
        )
        if case < 4:
            n = (0, 1, 2, 5)[case]
            if entry.split:
                inside = entry.split.selected(entry.boxes.take(np.array([row])))[0]
                n = inside * (n + rng.integers(0, case + 1, len(inside)))
        shown = dict(zip(entry.split.labels, n.tolist(), strict=True)) if entry.split else n
        what = f"{entry.where(row)}: {entry.name} with n = {shown}{subject.describe_theta(theta)}"
        with blaming(what):
            try:
                draws = entry.simulate_parts(
                    [row] * _DRAWS, np.array([n] * _DRAWS), problem.named(theta), rng
                )
            except (InvalidArgumentError, ArithmeticError):
                if case < 4 or problem.parameters:
                    continue  # that n may be out of the model's reach, or that θ ruled out
                raise
            score = partial(_score_readings, subject, entry, row, n, theta)
            if entry.parts is None:
                _check_readings(what, entry, draws[:, 0])
                _compare(what, draws[:, 0], score)
            else:
                _check_readings(what, entry, draws[:, ~np.isnan(entry.parts[row])].ravel())
                _compare_parts(what, entry, draws, score)
        done += 1
    return done


def _check_readings(what: str, entry: Entry, draws: Floats) -> None:
    kind = getattr(entry.function, "reading", "count")
    is_count = (draws >= 0) & (draws == np.floor(draws))
    fits = {"count": is_count, "flag": is_count & (draws <= 1), "real": np.isfinite(draws)}[kind]
    if not fits.all():
        raise CheckError(
            f"{what} gives {draws[~fits][0]:.6g}, which is not a {kind}: say what it reads with "
            "@abmda.operator(reading=...)"
        )


def _score_readings(
    subject: Subject, entry: Entry, row: int, n: Any, theta: Floats, readings: Floats
) -> Floats:
    """Compile the study with one more table, which repeats the row with each of the readings."""
    rows, given = np.full(len(readings), row), subject.specification
    boxes = entry.boxes.take(rows)
    columns = {name: column[rows] for name, column in entry.columns.items()}
    probe = replace(entry, boxes=boxes, lines=None, columns=columns)
    probe = probe.with_readings(readings.reshape(len(readings), -1))
    problem = subject.compiler.compile(replace(given, observations=[*given.observations, probe]))
    terms = problem.observations.term_entry == len(given.observations)
    exact, factors, joint = Exact(problem, theta), problem.observations, problem.joint.unbounded()
    counts, mine = np.full(len(factors.low), np.max(n)), terms[joint.term]
    counts = counts.astype(problem.sum_type)
    if entry.split:
        inputs = joint.input_factor[joint.input_start[mine.argmax()] :][: len(n)]
        counts[inputs[inputs >= 0]] = n[inputs >= 0]
    sums = counts[owners(factors.term_start)]
    if problem.is_real:
        given_terms = zip(factors.term_kind.tolist(), sums.tolist(), strict=True)
        arrays = problem.tape, problem.kinds, exact.tables
        logs = np.array([run_term(*arrays, kind, x, theta) for kind, x in given_terms])
    else:
        logs = exact.log_terms(factors.term_kind, sums)
    logs[joint.term] += log_readings(problem.tape, joint, exact.tables, counts)
    return np.bincount(factors.term_row[terms], logs[terms]).astype(float)


def _compare_parts(what: str, entry: Entry, draws: Floats, score: Score) -> None:
    """Hold the share of each tuple in half the draws against its score; the others choose them."""
    choosing, counted = np.split(np.nan_to_num(draws), 2)
    values, first = np.unique(choosing, axis=0, return_index=True)
    mass = np.exp(score(draws[first]))
    share = (counted == values[:, None]).all(axis=2).mean(axis=1)
    wrong = mass == 0
    if getattr(entry.function, "reading", "count") != "real":
        share, mass = np.append(share, share.sum()), np.append(mass, mass.sum())
        wrong = np.append(wrong, mass[-1] > 1.02) | surprising(share, mass, len(counted))
    for i in np.flatnonzero(wrong)[:1]:
        drawn = tuple(draws[first[i]].tolist()) if i < len(first) else "its likeliest readings"
        raise CheckError(
            f"{what} draws {drawn} with frequency {share[i]:.3g}, but scores that as "
            f"{mass[i]:.3g}. The code that draws and the code that scores must agree"
        )


def _check_injection(subject: Subject, index: int, entry: Entry) -> int:
    problem, injections = subject.problem, subject.problem.injections
    terms = subject.rng.permutation(np.flatnonzero(injections.term_entry == index))
    terms = terms[np.unique(injections.term_kind[terms], return_index=True)[1]][:_CASES]
    for case, term in enumerate(terms):
        row, theta = injections.term_row[term], subject.simulations[case % 3].theta
        cell = boxes_of_cells(problem.axes, problem.sites[injections.sums.member_start[[term]]])
        arguments = entry.cells(row, cell), subject.parameters(theta)
        outcome = partial(entry.outcome, None, *arguments, entry.columns_as_arguments())

        def score(counts: Floats, term: int = term, theta: Floats = theta) -> Floats:
            kinds = np.full(len(counts), injections.term_kind[term])
            return Exact(problem, theta).log_terms(kinds, counts)

        with blaming(what := f"{entry.where(row)}: {entry.name}{subject.describe_theta(theta)}"):
            draws = np.array([draw(outcome, subject.rng) for _ in range(_DRAWS)], float)
            _check_readings(what, entry, draws)
            _compare(what, draws, score)
    return len(terms)


def _compare(what: str, draws: Floats, score: Score, *, is_prior: bool = False) -> None:
    """Hold the share of draws in each bin, and up to each bin, against the score's mass there.

    A bin is one value that has a probability of its own, or a range. A prior's score need only be
    right up to a constant.
    """
    values, repeats = np.unique(draws, return_counts=True)
    is_whole = not is_prior and (values == np.floor(values)).all()
    if is_whole:
        atoms = np.arange(values[0], min(values[-1] + 1, values[0] + _MOST_VALUES))
    else:
        atoms = values[(repeats > 1) & (not is_prior)]
    # Among many real values that repeat, those that chanced to cannot be added up fairly.
    is_lattice = not is_whole and len(atoms) > _FEW_ATOMS
    spread = np.sort(draws[~np.isin(draws, atoms) & (not is_lattice)])
    # The outer ranges are left out: a density may be singular there, or the tail very long.
    edges = np.unique(spread[:: _DRAWS // _BINS][1:-1]) - is_whole / 2
    width = np.diff(edges)[:, None] / 2
    points = edges[:-1, None] + width * (1 + _NODES)
    logs = score(np.concatenate([atoms, (points.round() if is_whole else points).ravel()]))
    scores = np.exp(logs - (np.nanmax(logs, initial=-1e300) if is_prior else 0))
    within = (scores[len(atoms) :].reshape(points.shape) * width) @ _WEIGHTS
    mass = np.concatenate([scores[: len(atoms)], within])
    at_atoms = (draws == atoms[:, None]).sum(axis=1)
    share = np.concatenate([at_atoms, np.diff(np.searchsorted(spread, edges))]) / len(draws)
    if is_prior and mass.sum() > 0:
        mass *= share.sum() / mass.sum()

    first, last = np.concatenate([atoms, edges[:-1]]), np.concatenate([atoms, edges[1:]])
    comparisons = [
        (share, mass, first),
        (share.cumsum(), mass.cumsum(), first[:1].repeat(len(first))),
    ]
    for seen, expected, low in comparisons[: 1 if is_lattice else 2]:
        wrong = surprising(seen, expected, len(draws)) | ((expected == 0) & (seen > 0))
        for i in np.flatnonzero(wrong | (expected > 1.02))[:1]:
            span = f"{low[i]:.6g}" + f" to {last[i]:.6g}" * bool(low[i] != last[i])
            raise CheckError(
                f"{what} draws {span} with frequency {seen[i]:.3g}, but scores that as "
                f"{expected[i]:.3g}. The code that draws and the code that scores must agree"
            )
