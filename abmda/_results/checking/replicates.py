"""New readings of an entry's rows, for many draws at once.

One reading takes some 10 µs of Python. So the operator is traced to a distribution and the
expressions of its arguments, and numpy draws all the readings together. An operator that calls
`random()`, or gives any distribution but those below, is called for each reading.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import reduce
from itertools import count
from typing import Any

import numpy as np

from abmda._errors import InputError
from abmda._jit import Floats, Ints
from abmda._model import distributions as laws
from abmda._model.entries import Entry
from abmda._model.model import Namespace
from abmda._problem.coded_rows import CodedRows
from abmda._problem.problem import Problem
from abmda._tracing.expression import ONE, Node, evaluate_all, variable
from abmda._tracing.instructions import Op
from abmda._tracing.paths import Path, explore, refuse_draws
from abmda._tracing.region import COUNT, Domain, Region
from abmda._tracing.sandbox import either_way, traced
from abmda._tracing.symbol import Symbol, node_of
from abmda._tracing.terms import domain_of

_MOST_PATHS = 64
# Each takes a generator, and then the distribution's fields. `float` is for a certain reading.
_SAMPLERS: dict[type, Callable[..., Any]] = {
    laws.Binomial: lambda rng, n, p: rng.binomial(n.astype(np.int64), p),
    laws.Bernoulli: lambda rng, p: rng.random(p.shape) < p,
    laws.Poisson: lambda rng, mean: rng.poisson(mean),
    laws.NegativeBinomial: lambda rng, mean, size: rng.poisson(rng.gamma(size, mean / size)),
    laws.Normal: lambda rng, mean, sd: rng.normal(mean, sd),
    laws.LogNormal: lambda rng, mu, sigma: rng.lognormal(mu, sigma),
    float: lambda rng, value: value,
}


class Replicator:
    def __init__(self, problem: Problem, entry: Entry) -> None:
        self._problem, self._entry = problem, entry
        self._coded = CodedRows(entry, np.arange(len(entry.boxes.low)), entry.boxes)
        self._paths: list[Path] = []
        if not (entry.split or entry.part_names):
            with suppress(InputError):
                paths = either_way(lambda literal: traced(self._trace, str, literal))
                if all(each.chance is ONE for each in paths):
                    self._paths = [each for each in paths if not each.fault]

    @property
    def is_fast(self) -> bool:
        return bool(self._paths)

    def draw(self, rows: Ints, counts: Ints, theta: Floats, rng: np.random.Generator) -> Floats:
        """[draw, row], given `counts` [draw, row] and θ [draw, parameter]. NaN where it fails."""
        if self._paths:
            with suppress(ValueError):  # numpy refuses all for one absurd argument
                return self._together(rows, counts, theta, rng)
        found = np.full(counts.shape[:2], np.nan)
        for draw, each in enumerate(theta):
            # An operator that scores but cannot simulate must not cost the run. The report says so.
            with suppress(Exception):
                parameters = self._problem.named(each)
                found[draw] = self._entry.simulate(rows, counts[draw], parameters, rng)
        return found

    def _together(
        self, rows: Ints, counts: Ints, theta: Floats, rng: np.random.Generator
    ) -> Floats:
        inputs = [counts.astype(float), *self._coded.columns[:, rows]]
        known = {variable(Op.INPUT, i): each for i, each in enumerate(inputs)}
        known |= {variable(Op.PARAMETER, i): each[:, None] for i, each in enumerate(theta.T)}
        found = np.full(counts.shape, math.nan)
        for path in self._paths:
            kind, arguments = path.outputs
            values = evaluate_all([*(less for less, _ in path.forks), *arguments], known)
            holding = (values[less] == holds for less, holds in path.forks)
            takes = np.broadcast_to(reduce(np.logical_and, holding, np.True_), counts.shape)
            if takes.any():
                # All draw, so that a reading's random number does not depend on the others' paths.
                whole = (np.broadcast_to(values[each], takes.shape) for each in arguments)
                given = (np.where(takes, each, each.flat[takes.argmax()]) for each in whole)
                found[takes] = _SAMPLERS[kind](rng, *given)[takes]
        return found

    def _trace(self) -> list[Path]:
        problem, entry = self._problem, self._entry
        known = (each[~np.isnan(each)] for each in self._coded.columns)
        domains = {
            Op.INPUT: [Domain() if problem.is_real else COUNT, *map(domain_of, known)],
            Op.PARAMETER: [Domain(each.low, each.high) for each in problem.parameters],
        }

        calls = count(1)

        def call() -> tuple[type, list[Node]]:
            if next(calls) > _MOST_PATHS:
                raise InputError("it has too many paths to be worth tracing")
            (n, *cells), theta = (
                [Symbol(variable(op, i)) for i in range(len(each))] for op, each in domains.items()
            )
            row = self._coded.row(cells)
            free = {each.name: x for each, x in zip(problem.parameters, theta, strict=True)}
            p = Namespace("parameter", {**problem.fixed_parameters, **free})
            law = entry.outcome(n, row, p, entry.columns_as_arguments())
            is_known = type(law) in _SAMPLERS and isinstance(law, laws.Distribution)
            arguments = [node_of(each) for each in (vars(law).values() if is_known else [law])]
            refuse_draws(arguments)
            return type(law) if is_known else float, arguments

        return explore(call, Region(lambda node: domains[node.op][node.value]))
