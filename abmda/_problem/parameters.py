"""The parameters of a study: which are free, and how far the model lets them range."""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from abmda._errors import InputError, unknown
from abmda._jit import Floats
from abmda._model.distributions import Distribution, as_prior
from abmda._model.entries import Entry, Specification
from abmda._model.model import Namespace
from abmda._problem.problem import Parameter
from abmda._support.expression import ONE, ZERO, Node, apply, constant, substituted, variable
from abmda._support.instructions import Op
from abmda._support.paths import Path
from abmda._support.programs import Kin, Paths, variables
from abmda._support.region import Domain, Region
from abmda._support.shapes import datum, distinct_rows
from abmda._support.symbol import Symbol
from abmda._support.terms import prior_bounds
from abmda._support.witnesses import moderated

_LIKELY = 12


class Parameters:
    def __init__(self, specification: Specification) -> None:
        self._places = specification.places
        self._declared = dict(specification.model.parameters)
        self.fixed: dict[str, float] = {}
        self.free: list[Parameter] = []
        given: dict[str, Any] = {**self._declared, **specification.parameters}
        for name, value in given.items():
            if isinstance(value, Real) and math.isfinite(value):
                self.fixed[name] = float(value)
            elif value is not None:
                prior = self._prior(name, value)
                bounds = prior_bounds(prior, f"{self.place(name)}: the prior of {name}")
                self.free.append(Parameter(name, prior, *bounds))
        for name in given.keys() - self.fixed.keys() - {each.name for each in self.free}:
            others = [each for each in given if each not in self._declared]
            hint = f" (it does not know {', '.join(others)})" if others else ""
            raise InputError(
                f"{self.place(name)}: the model needs a value or a prior for {name!r}{hint}"
            )
        symbols = {e.name: Symbol(variable(Op.PARAMETER, i)) for i, e in enumerate(self.free)}
        self.namespace = Namespace("parameter", self.fixed | symbols)
        self.names = [each.name for each in self.free]
        self.domains = [Domain(each.low, each.high) for each in self.free]

    def place(self, name: str) -> str:
        return self._places.get(f"parameters.{name}", self._places.get("parameters", "parameters"))

    def domain(self, node: Node) -> Domain:
        return self.domains[node.value]

    @cached_property
    def likely(self) -> Floats:
        """[draw, θ]: from the priors, valid or not. A vague prior's are reined in, some far."""
        rng, draws = np.random.default_rng(0), _LIKELY if self.free else 1
        theta = np.array([[x.prior.sample(rng) for x in self.free] for _ in range(draws)], float)
        theta[1::3] = np.copysign(abs(theta[1::3]).clip(0.1, 2), theta[1::3])
        return moderated(theta, self.domains)

    def plain(self, theta: Sequence[float]) -> Namespace:
        return Namespace("parameter", self.fixed | dict(zip(self.names, theta, strict=True)))

    def unused(self, programs: Sequence[Sequence[Path]]) -> InputError | None:
        known = self._declared.keys() | self.namespace._read
        for name in self.namespace._values:
            if name not in known:
                return InputError(
                    f"{self.place(name)}: {unknown('parameter', name, sorted(known))}. Neither "
                    "the model nor an injection or observation uses it"
                )
        used = set().union(*(variables(paths, Op.PARAMETER) for paths in programs))
        for index, each in enumerate(self.free):
            if index not in used:
                return InputError(
                    f"{self.place(each.name)}: {each.name} has a prior, but nothing depends on it. "
                    "Give it a number, or remove it"
                )
        return None

    def narrow(
        self, checks: Sequence["Check"], terms: Sequence[tuple[Entry, Sequence[Path]]]
    ) -> None:
        """Cut the bounds to where linear probabilities and the factors' arguments are valid."""
        region = Region(self.domain)
        for path in (path for check in checks for path in check.extremes()):
            for _, probability in path.outputs:
                rest = region.given(apply(Op.LESS, probability, ZERO), False)
                if rest is None:
                    raise self.none_valid(variables([path], Op.PARAMETER), _PROBABILITIES)
                region = rest
        self._narrow_to([region], _PROBABILITIES)
        for entry, paths in terms:
            what = f"the arguments of {entry.name} ({entry.place or entry.source}) valid"
            self._narrow_to([path.region for path in paths if not path.fault], what)

    def none_valid(self, indices: set[int], what: str) -> InputError:
        names = [self.free[i].name for i in sorted(indices)]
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

    def _prior(self, name: str, value: Any) -> Distribution:
        try:
            return as_prior(value)
        except InputError as error:
            raise InputError(f"{self.place(name)}: {name}: {error}") from None


_PROBABILITIES = "the timestep's probabilities between 0 and 1"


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
