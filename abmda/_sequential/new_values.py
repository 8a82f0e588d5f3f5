"""What a scenario's changes to parameters, covariates and the model make of a study."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from abmda._errors import InputError
from abmda._jit import Flags, Floats
from abmda._model.blame import blame
from abmda._model.dependent import Dependent
from abmda._model.distributions import Distribution, Uniform
from abmda._model.entries import Entry, Specification
from abmda._model.formula import Formula
from abmda._model.model import Namespace
from abmda._model.vector_priors import VectorPrior
from abmda._model.vectors import Element, declared_name, is_share
from abmda._problem.compile import compile_problem
from abmda._problem.parameters import Settled
from abmda._problem.problem import Problem
from abmda._results.text import listed
from abmda._sequential.arrivals import share_among
from abmda._sequential.windows.common_numbers import CommonNumbers


class Circumstances(NamedTuple):
    """What the futures run under. A change that alters nothing returns the very same ones."""

    specification: Specification
    values: Mapping[str, Floats]  # [future], of every parameter, with vectors by element
    futures: int


class NewModel(NamedTuple):
    specification: Specification

    def applied(self, before: Circumstances, numbers: CommonNumbers) -> Circumstances:
        given = self.specification
        defaults = {
            name: np.full(numbers.futures, float(value))
            for name, value in given.model.parameters.items()
            if value is not None and name not in given.parameters
        }
        return before._replace(specification=given, values={**before.values, **defaults})


class NewParameter(NamedTuple):
    name: str  # of a number, a vector or an element
    value: Any  # a number, a Formula or a prior
    is_factor: bool

    def applied(self, before: Circumstances, numbers: CommonNumbers) -> Circumstances:
        values, rng = dict(before.values), numbers.generator(f"parameter {self.name}")
        own = [each for each in values if self.name in (each, declared_name(each))] or [self.name]
        shares = [x for x in values if is_share(x) and declared_name(x) == declared_name(own[0])]
        _normalise(values, shares)  # a run stores weights
        laws = dict.fromkeys(own, self.value)
        if isinstance(self.value, VectorPrior):
            laws = dict(self.value._elements(self.name, before.specification.axes))
            if set(laws) != set(own):
                raise InputError(f"the new prior must be over the elements {listed(own)}")
        old = dict(values)
        for name, law in laws.items():
            # A formula is in the old values, and a prior may read the elements drawn before it.
            new = _drawn(name, law, old if isinstance(law, Formula) else values, numbers, rng)
            values[name] = values[name] * new if self.is_factor else new
            if not np.isfinite(values[name]).all():
                raise InputError(f"{name} is not a finite number in some futures")
        if all(map(is_share, laws)) and isinstance(self.value, VectorPrior):
            _normalise(values, shares)
        if shares and not np.allclose(sum(values[each] for each in shares), 1):
            raise InputError(f"the shares {listed(shares)} must still sum to 1: set all at once")
        is_same = all(name in old and np.array_equal(old[name], values[name]) for name in own)
        return before if is_same else before._replace(values=values)


class NewCovariate(NamedTuple):
    name: str  # of a column in the tables of injections or observations
    value: float | str
    is_factor: bool
    is_selected: Flags  # [S]: by `where`

    def applied(self, before: Circumstances, numbers: CommonNumbers) -> Circumstances:
        old = before.specification
        entries, cut = [*old.injections, *old.observations], len(old.injections)
        new = [self._changed(each) if self.name in each.columns else each for each in entries]
        if all(ours is theirs for ours, theirs in zip(new, entries, strict=True)):
            return before
        changed = replace(old, injections=new[:cut], observations=new[cut:])
        return before._replace(specification=changed)

    def rows(self, entry: Entry) -> Flags:
        """Which of an entry's rows lie within `where`."""
        assert entry.axes is not None
        share = share_among(entry.axes, entry.boxes, self.is_selected)
        for row in np.flatnonzero((share > 0) & (share < 1))[:1]:
            raise InputError(f"`where` covers only a part of the row at {entry.where(row)}")
        return share == 1

    def _changed(self, entry: Entry) -> Entry:
        old = entry.columns[self.name]
        new = np.where(self.rows(entry), old * self.value if self.is_factor else self.value, old)
        is_same = np.array_equal(old, new)
        return entry if is_same else replace(entry, columns={**entry.columns, self.name: new})


def circumstances_of(
    specification: Specification, problem: Problem, theta: Floats
) -> Circumstances:
    fixed = {name: np.full(len(theta), value) for name, value in problem.fixed_parameters.items()}
    free = {each.name: column for each, column in zip(problem.parameters, theta.T, strict=True)}
    return Circumstances(specification, fixed | free, len(theta))


def compiled(
    now: Circumstances, baseline: Circumstances, problem: Problem
) -> tuple[Problem, Floats]:
    """A Problem for `now`, and its θ [future, parameter]. `problem` is the baseline's.

    A trace leaves out the branches that the priors rule out, so it serves only for values that
    they allow. For any others the model is traced again, over just the range of the values.
    """
    bounds = {each.name: each for each in problem.parameters}

    def is_served(name: str, values: Floats) -> bool:
        if name in bounds and bounds[name].low < values.min() <= values.max() < bounds[name].high:
            return True
        return name in baseline.values and np.array_equal(values, baseline.values[name])

    is_same = now.specification is baseline.specification
    if not (is_same and all(is_served(*each) for each in now.values.items())):
        ranges = {name: (float(x.min()), float(x.max())) for name, x in now.values.items()}
        given = Settled({k: Uniform(a, b) if a < b else a for k, (a, b) in ranges.items()})
        problem = compile_problem(replace(now.specification, parameters=given, places={}))
        for name, _, low, high in problem.parameters:
            for bound, is_out in ((low, now.values[name] < low), (high, now.values[name] > high)):
                if is_out.any():
                    raise InputError(
                        f"{name} is not valid beyond {bound:g}, which it passes in "
                        f"{is_out.sum():,} of {len(is_out):,} futures. Bound it with min or max in "
                        'a formula, as in set = { p = "min(1, 1.5 * p)" }'
                    )
    columns = [now.values[each.name] for each in problem.parameters]
    return problem, np.reshape(columns, (len(columns), now.futures)).T.copy()


def _normalise(values: dict[str, Floats], shares: list[str]) -> None:
    total = sum(values[each] for each in shares)
    values |= {each: values[each] / total for each in shares}


def _drawn(
    name: str,
    law: Any,
    values: Mapping[str, Floats],
    numbers: CommonNumbers,
    rng: np.random.Generator,
) -> Floats:
    if isinstance(law, float):
        return np.full(numbers.futures, law)
    label = {name.layout.dimension: name.label} if isinstance(name, Element) else {}
    try:
        if isinstance(law, Distribution):
            return np.array([law.sample(rng) for _ in range(numbers.futures)], float)
        each_p = _namespaces(values, numbers.futures)
        if isinstance(law, Dependent):
            return np.array([law(p).sample(rng) for p in each_p], float)
        return np.array([law(Namespace("label", label), p) for p in each_p], float)
    except Exception as error:
        raise InputError(f"{name}: {blame(error)}") from None


def _namespaces(values: Mapping[str, Floats], futures: int) -> Iterator[Namespace]:
    for row in np.reshape(list(values.values()), (len(values), futures)).T.tolist():
        yield Namespace("parameter", dict(zip(values, row, strict=True)))
