"""The parameters of a study: which are free, and how far the model lets them range."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from graphlib import CycleError
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from abmda._errors import InputError, unknown
from abmda._jit import Floats
from abmda._model.blame import blame
from abmda._model.dependent import read_prior
from abmda._model.distributions import Distribution
from abmda._model.entries import Entry, Specification
from abmda._model.model import Namespace
from abmda._model.simulator import NoAgents, Simulator
from abmda._model.vector_priors import Declared, VectorPrior
from abmda._model.vectors import Element, VectorLayout, declared_name
from abmda._problem.hierarchy import Conditional
from abmda._problem.prior_programs import assemble, trace_prior
from abmda._problem.priors import conditionals
from abmda._problem.problem import Parameter
from abmda._tracing.expression import ONE, ZERO, Node, apply, constant, substituted, variable
from abmda._tracing.instructions import Op
from abmda._tracing.paths import Path
from abmda._tracing.programs import Kin, Paths, variables
from abmda._tracing.region import Domain, Region
from abmda._tracing.shapes import datum, distinct_rows
from abmda._tracing.symbol import Symbol
from abmda._tracing.terms import prior_bounds
from abmda._tracing.witnesses import moderated

_LIKELY = 12


class Settled(dict[str, Declared]):
    """A value or a prior for every number, with each vector's elements in its place.

    A scenario makes these from a study that has compiled, and may leave some of them unused.
    """


class Parameters:
    def __init__(self, specification: Specification) -> None:
        self._places = specification.places
        self._declared = dict(specification.model.parameters)
        given = specification.parameters
        self._is_settled = isinstance(given, Settled)
        self._is_untraced = isinstance(specification.model, Simulator | NoAgents)
        if not self._is_settled:
            given = self._expanded({**self._declared, **given}, specification)
        self.fixed = {name: each for name, each in given.items() if isinstance(each, float)}
        self.names = [name for name in given if name not in self.fixed]
        symbols = {name: Symbol(variable(Op.PARAMETER, i)) for i, name in enumerate(self.names)}
        self.namespace = Namespace("parameter", self.fixed | symbols)
        self.domains = [Domain()] * len(self.names)
        self.free = self._with_priors([given[name] for name in self.names])
        if any(isinstance(each.prior, Conditional) for each in self.free):
            self._check_hierarchy()

    def place(self, name: str) -> str:
        key = f"parameters.{declared_name(name)}"
        return self._places.get(key, self._places.get("parameters", "parameters"))

    def domain(self, node: Node) -> Domain:
        return self.domains[node.value]

    @cached_property
    def likely(self) -> Floats:
        """[draw, θ]: from the priors, valid or not. A vague prior's are reined in, some far."""
        rng, draws = np.random.default_rng(0), _LIKELY if self.free else 1
        theta = np.array([[self._sample(x, rng) for x in self.free] for _ in range(draws)], float)
        theta[1::3] = np.copysign(abs(theta[1::3]).clip(0.1, 2), theta[1::3])
        theta = moderated(theta, self.domains)
        for row in theta:
            for i, prior in conditionals(self.free):
                value = np.nan_to_num(
                    [prior.try_drawing(row, rng, self.free[i].low, self.free[i].high)]
                )
                row[i] = moderated(value, self.domains[i : i + 1])[0]
        return theta

    def plain(self, theta: Sequence[float]) -> Namespace:
        return Namespace("parameter", self.fixed | dict(zip(self.names, theta, strict=True)))

    def unused(self, programs: Sequence[Sequence[Path]]) -> InputError | None:
        """One element is enough for a vector, whose other labels may be there for a forecast."""
        if self._is_settled:
            return None
        known = self._declared.keys() | set(map(declared_name, self.namespace._read))
        for name in self.namespace._names():
            if name not in known:
                return InputError(
                    f"{self.place(name)}: {unknown('parameter', name, sorted(known))}. Neither "
                    "the model nor an injection, an observation or a prior uses it"
                )
        used = set().union(*(variables(paths, Op.PARAMETER) for paths in programs))
        names = [declared_name(name) for name in self.names]
        used_names = {names[i] for i in used} | set(self._declared if self._is_untraced else ())
        for i, prior in reversed(conditionals(self.free)):
            if names[i] in used_names:
                used_names |= {names[parent] for parent in prior.parents}
        for name in names:
            if name not in used_names:
                return InputError(
                    f"{self.place(name)}: {name} has a prior, but nothing depends on it. "
                    "Give it a number, or remove it"
                )
        return None

    def narrow(
        self,
        checks: Sequence["Check"],
        means: Sequence["Check"],
        terms: Sequence[tuple[Entry, Sequence[Path]]],
    ) -> None:
        """Cut the bounds to where linear probabilities, means and arguments are valid."""
        region = Region(self.domain)
        for some, what in ((checks, _PROBABILITIES), (means, _MEANS)):
            for path in (path for check in some for path in check.extremes()):
                for _, probability in path.outputs:
                    rest = region.given(apply(Op.LESS, probability, ZERO), False)
                    if rest is None:
                        raise self.none_valid(variables([path], Op.PARAMETER), what)
                    region = rest
            self._narrow_to([region], what)
        for entry, paths in terms:
            what = f"the arguments of {entry.name} ({entry.place or entry.source}) valid"
            self._narrow_to([path.region for path in paths if not path.fault], what)

    def none_valid(self, indices: set[int], what: str) -> InputError:
        names = list(dict.fromkeys(declared_name(self.names[i]) for i in sorted(indices)))
        return InputError(
            f"{self.place(names[0])}: no value that the prior of {', '.join(names)} allows keeps "
            + what
        )

    def _narrow_to(self, regions: Sequence[Region], what: str) -> None:
        for i, each in enumerate(self.free):
            node = variable(Op.PARAMETER, i)
            if all(node in region.atoms for region in regions):
                spans = [region.span(node) for region in regions]
                low = max(each.low, min(low for low, _ in spans))
                high = min(each.high, max(high for _, high in spans))
                if not low < high:
                    raise self.none_valid({i}, what)
                self.free[i] = each._replace(low=low, high=high)

    def _subject(self, name: str) -> str:
        return f"{self.place(name)}: the prior of {name}"

    def _expanded(self, given: dict[str, Any], specification: Specification) -> dict[str, Declared]:
        """A value or a prior for each number, with each vector's elements in its place."""
        found: dict[str, Declared] = {}
        dimensions: dict[str, VectorLayout] = {}
        for name, value in given.items():
            if value is None:
                others = [each for each in given if each not in self._declared]
                hint = f" (it does not know {', '.join(others)})" if others else ""
                raise InputError(
                    f"{self.place(name)}: the model needs a value or a prior for {name!r}{hint}"
                )
            try:
                if isinstance(value, VectorPrior):
                    if name in specification.statistics:
                        raise InputError("it names both a parameter and a statistic")
                    taken = {*given, *specification.statistics}
                    found |= _checked(value._elements(name, specification.axes), taken, dimensions)
                else:
                    is_number = isinstance(value, Real) and math.isfinite(value)
                    found[name] = float(value) if is_number else read_prior(value)
            except InputError as error:
                raise InputError(f"{self.place(name)}: {name}: {error}") from None
        return found

    def _with_priors(self, given: list[Any]) -> list[Parameter]:
        priors = [self._if_independent(each) for each in given]
        known: dict[int, tuple[float, float]] = {}  # a vector's elements may share one prior
        for i, prior in enumerate(priors):
            if isinstance(prior, Distribution):
                if id(prior) not in known:
                    known[id(prior)] = prior_bounds(prior, self._subject(self.names[i]))
                self.domains[i] = Domain(*known[id(prior)])
        traced, reads = {}, {}
        for i, prior in enumerate(priors):
            if not isinstance(prior, Distribution):
                p = Namespace("parameter", self.namespace._values)
                traced[i] = trace_prior(prior, i, p, self.domain, self._subject(self.names[i]))
                self.domains[i], reads[i] = Domain(*traced[i].bounds), p._read
                self.namespace._read |= p._read
        try:
            hierarchy = assemble(traced)
        except CycleError as error:
            circle = [self.names[i] for i in reversed(error.args[1])]
            shown = circle if len(circle) < 8 else [*circle[:3], "...", *circle[-3:]]
            raise InputError(
                f"{self._subject(circle[0])} depends on itself: {' reads '.join(shown)}. Give one "
                "of them a prior that reads none of the others"
            ) from None
        for i, each in traced.items():
            free = {k: j for j, k in enumerate(self.names) if {k, declared_name(k)} & reads[i]}
            fixed = {k: x for k, x in self.fixed.items() if {k, declared_name(k)} & reads[i]}
            priors[i] = Conditional(priors[i], each.parents, hierarchy, free, fixed)
        rows = zip(self.names, priors, self.domains, strict=True)
        return [Parameter(name, prior, domain.low, domain.high) for name, prior, domain in rows]

    def _if_independent(self, prior: Any) -> Any:
        """A prior that reads only fixed parameters is an ordinary one."""
        if isinstance(prior, Distribution):
            return prior
        p = Namespace("parameter", self.fixed)
        with suppress(Exception):  # tracing will name any fault
            prior = prior(p)
            self.namespace._read |= p._read
        return prior

    def _sample(self, parameter: Parameter, rng: np.random.Generator) -> float:
        if isinstance(parameter.prior, Conditional):
            return 0.0
        try:
            return float(parameter.prior.sample(rng))
        except Exception as error:
            subject = self._subject(parameter.name)
            raise InputError(f"{subject} gives no number to draw: {blame(error)}") from error

    def _check_hierarchy(self) -> None:
        """Hold the traced priors against the author's Python."""
        for program, (i, prior) in enumerate(conditionals(self.free)):
            subject, pairs = self._subject(self.names[i]), []
            for theta in self.likely:
                try:
                    pairs.append((prior.log_density(theta, theta[i]), prior.traced(program, theta)))
                except Exception as error:
                    raise InputError(f"{subject}: {blame(error)}") from error
            plain, traced = np.array(pairs).clip(-1e9).T
            if not np.allclose(plain, traced, rtol=1e-6, atol=1e-6):
                raise InputError(
                    f"{subject} gives another density when it is traced than with plain numbers. "
                    "It must depend on the parameters' values alone, by arithmetic and comparisons"
                )


def _checked(
    elements: dict[Element, Declared], taken: set[str], dimensions: dict[str, VectorLayout]
) -> dict[Any, Declared]:
    layout = next(iter(elements)).layout
    if (other := dimensions.setdefault(layout.dimension, layout)).labels != layout.labels:
        raise InputError(f"{other.name} is over {layout.dimension} too, with other labels")
    for name in taken & {layout.dimension, *elements}:
        raise InputError(f"{name!r} is also the name of a parameter or a statistic: rename one")
    return elements


_PROBABILITIES = "the timestep's probabilities between 0 and 1"
_MEANS = "the means of the births from being negative"


class Check(NamedTuple):
    """Programs of θ alone, which must give valid probabilities."""

    paths: Paths
    numbers: Floats  # [program, datum]

    def extremes(self) -> Iterator[Path]:
        """If it does not branch, its path with the least and the greatest of each datum."""
        (path, *others), columns = self.paths, variables(self.paths, Op.DATUM)
        rows = {int(pick(self.numbers[:, k])) for k in columns for pick in (np.argmin, np.argmax)}
        for row in [] if others else sorted(rows or [0]):
            values = {datum(k): constant(self.numbers[row, k]) for k in columns}
            yield path._replace(outputs=[(a, substituted(x, values)) for a, x in path.outputs])


def validity_checks(kin: Iterable[Kin]) -> list[Check]:
    """A check for each path whose probabilities depend on θ and on no count."""
    checks: dict[Any, Check] = {}
    for path, numbers in ((path, each.numbers) for each in kin for path in each.paths):
        read = {each.op for _, node in path.outputs for each in node.variables}
        if read - {Op.DATUM} != {Op.PARAMETER}:
            continue
        on_theta = [(less, holds) for less, holds in path.forks if less.reads(Op.PARAMETER)]
        if {each.op for less, _ in on_theta for each in less.variables} - {Op.PARAMETER, Op.DATUM}:
            continue  # whether this θ ever takes the path depends on the counts
        elsewhere = [
            Path((*on_theta[:i], (less, not holds)), path.region, ONE, ((0, ONE),))
            for i, (less, holds) in enumerate(on_theta)
        ]
        here = Path(tuple(on_theta), path.region, ONE, path.outputs)
        columns = sorted(variables([here], Op.DATUM))
        numbers = numbers[distinct_rows(numbers[:, columns])[0]]
        key = here.forks, here.outputs, numbers[:, columns].tobytes()
        checks.setdefault(key, Check((here, *elsewhere), numbers))
    return list(checks.values())
