"""Regions: the polyhedra, held by PPL, in which the conditions of a path can all be true.

A region's dimensions are the atoms of its conditions. A part that is not linear is an atom of its
own, tied to nothing, so it loosens the region and never cuts it.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from abmda._tracing.expression import ONE, ZERO, Node, apply, linear, with_zero
from abmda._tracing.instructions import TABLE_SLOTS, Op
from abmda._tracing.ppl_import import import_ppl

ppl = import_ppl()

_MOST_DIMENSIONS = 10  # PPL is exponential in the dimension; conditions past this only loosen
_SLACK = 1e-9  # for rounding


class Domain(NamedTuple):
    """The values that a variable can take."""

    low: float = -math.inf
    high: float = math.inf
    whole: bool = False


class HalfSpace(NamedTuple):
    """`sum(weight * atom) + offset >= 0`, or `> 0` if strict."""

    weights: dict[Node, int]
    offset: int
    strict: bool


COUNT = Domain(0, math.inf, True)


class Region:
    """Immutable, and remembers what was derived from it, so that equal paths share the work."""

    def __init__(self, domain: Callable[[Node], Domain]) -> None:
        self._domain = domain
        self._atoms: dict[Node, int] = {}
        self._polyhedron = ppl.NNC_Polyhedron(0)
        self._given: dict[tuple[Node, bool], Region | None] = {}

    def given(self, less: Node, holds: bool) -> "Region | None":
        """The part where the comparison `less` is true, or false. None if there is none."""
        if less.op == Op.CONSTANT:
            return self if bool(less.value) == holds else None
        if (less, holds) not in self._given:
            self._given[less, holds] = self._cut(self._half_spaces(less, holds))
        return self._given[less, holds]

    def span(self, node: Node) -> tuple[float, float]:
        """The least and greatest value of an expression here."""
        form = linear(node)
        region = self._cut([], form.weights)
        if region is None or not region._atoms.keys() >= form.weights.keys():
            return -math.inf, math.inf
        scale = math.lcm(*(weight.denominator for weight in form.weights.values()))
        total = region._expression({k: int(w * scale) for k, w in form.weights.items()}, 0)
        least, most = region._polyhedron.minimize(total), region._polyhedron.maximize(total)

        def end(found: Any, key: str, otherwise: float) -> float:
            if not found["bounded"]:
                return otherwise
            value = Fraction(int(found[f"{key}_n"]), int(found[f"{key}_d"]) * scale)
            return float(value + form.offset)

        return end(least, "inf", -math.inf), end(most, "sup", math.inf)

    @property
    def atoms(self) -> list[Node]:
        return list(self._atoms)

    def domain_of(self, atom: Node) -> Domain:
        if atom.op == Op.DRAW:
            return Domain(0, 1)
        if atom.op in (Op.INPUT, Op.PARAMETER):
            return self._domain(atom)
        if atom.op == Op.WEIGHTED_SUM:
            return atom.value.domain
        if any(each.op is Op.INPUT and each.value < 0 for each in atom.variables):
            return self._domain_in_traits(atom)
        return Domain(whole=atom.op in (Op.LESS, Op.EQUAL, Op.FLOOR))

    def _domain_in_traits(self, atom: Node) -> Domain:
        """The bounds by which a trait such as `(heading + 1) % 4` can stay an index."""
        if atom.op in (Op.LESS, Op.EQUAL):
            return Domain(0, 1, True)
        if atom.op not in (Op.MODULO, Op.MINIMUM, Op.MAXIMUM, Op.FLOOR):
            return Domain()
        a, b = (self._interval(atom.args[i]) for i in (0, -1))
        whole = a.whole and b.whole
        if atom.op is Op.FLOOR:
            slack = 0 if linear(atom.args[0]).exact else _SLACK
            return Domain(float(np.floor(a.low - slack)), float(np.floor(a.high + slack)), True)
        if atom.op is Op.MODULO:
            return Domain(0, b.high - whole, whole) if b.low > 0 else Domain(whole=whole)
        pick = min if atom.op is Op.MINIMUM else max
        return Domain(pick(a.low, b.low), pick(a.high, b.high), whole)

    def _interval(self, node: Node) -> Domain:
        """From the domains of its atoms alone."""
        form = linear(node)
        low = high = float(form.offset)
        whole = form.offset.denominator == 1
        for atom, weight in form.weights.items():
            domain = self.domain_of(atom)
            least, most = sorted(float(weight) * end for end in domain[:2])
            low, high = low + least, high + most
            whole &= domain.whole and weight.denominator == 1
        return Domain(low, high, whole)

    def _half_spaces(self, less: Node, holds: bool) -> list[HalfSpace]:
        smaller, larger = less.args if holds else reversed(less.args)
        form = linear(apply(Op.SUBTRACT, larger, smaller))
        scale = math.lcm(form.offset.denominator, *(w.denominator for w in form.weights.values()))
        weights = {atom: int(weight * scale) for atom, weight in form.weights.items()}
        # A draw ties with probability zero, so both of its sides are open.
        strict = less.reads(Op.DRAW) or (holds and form.exact)
        found = [self._tightened(HalfSpace(weights, int(form.offset * scale), strict))]
        # Such as `rate * count > 0`: what cannot be so when some counts are all zero needs one.
        counts = [v for v in less.variables if v.op == Op.INPUT and self._domain(v) == COUNT]
        groups = [[count] for count in sorted(counts, key=lambda each: each.value)]
        for group in [*groups, [n for (n,) in groups]] if 0 < len(counts) <= TABLE_SLOTS else []:
            if with_zero(less, frozenset(group)) is (ZERO if holds else ONE):
                found.append(HalfSpace(dict.fromkeys(group, 1), -1, False))
        return found

    def _tightened(self, half: HalfSpace) -> HalfSpace:
        """Move the boundary in to the nearest whole numbers."""
        if not half.weights or not all(self.domain_of(atom).whole for atom in half.weights):
            return half
        step = math.gcd(*half.weights.values())
        weights = {atom: weight // step for atom, weight in half.weights.items()}
        return HalfSpace(weights, (half.offset - half.strict) // step, False)

    def _cut(self, halves: Iterable[HalfSpace], atoms: Iterable[Node] = ()) -> "Region | None":
        region = Region(self._domain)
        region._atoms = dict(self._atoms)
        region._polyhedron = ppl.NNC_Polyhedron(self._polyhedron)
        region._include(atoms)
        for half in halves:
            if region._include(half.weights):
                region._add(half)
        return None if region._polyhedron.is_empty() else region

    def _include(self, atoms: Iterable[Node]) -> bool:
        new = [atom for atom in atoms if atom not in self._atoms]
        if new and len(self._atoms) + len(new) > _MOST_DIMENSIONS:
            return False
        for atom in new:
            self._embed(atom)
        return True

    def _embed(self, atom: Node) -> None:
        self._atoms[atom] = len(self._atoms)
        self._polyhedron.add_space_dimensions_and_embed(1)
        domain = self.domain_of(atom)
        for bound, sign in ((domain.low, 1), (domain.high, -1)):
            if math.isfinite(bound):
                top, bottom = float(bound).as_integer_ratio()
                self._add(HalfSpace({atom: sign * bottom}, -sign * top, False))

    def _add(self, half: HalfSpace) -> None:
        total = self._expression(half.weights, half.offset)
        self._polyhedron.add_constraint(total > 0 if half.strict else total >= 0)

    def _expression(self, weights: dict[Node, int], offset: int) -> Any:
        return ppl.Linear_Expression([weights.get(atom, 0) for atom in self._atoms], offset)

    def _projected(self, atoms: Sequence[Node]) -> Any:
        """The polyhedron's shadow on these atoms, which become its dimensions in order."""
        shadow = Region(self._domain)
        for atom in atoms:
            shadow._embed(atom)
        polyhedron = ppl.NNC_Polyhedron(self._polyhedron)
        for atom in self._atoms.keys() - set(atoms):
            polyhedron.unconstrain(ppl.Variable(self._atoms[atom]))
        for half in _half_spaces_of(polyhedron, self.atoms):
            shadow._add(self._tightened(half))
        return shadow._polyhedron


def hull(regions: Sequence[Region], atoms: Sequence[Node]) -> list[HalfSpace] | None:
    """The convex hull of the regions' shadows on (the first few of) `atoms`. None if empty."""
    atoms = atoms[:_MOST_DIMENSIONS]
    union = ppl.NNC_Polyhedron(len(atoms), "empty")
    for region in regions:
        union.poly_hull_assign(region._projected(atoms))
    if union.is_empty():
        return None
    return [regions[0]._tightened(half) for half in _half_spaces_of(union, atoms)]


def _half_spaces_of(polyhedron: Any, atoms: Sequence[Node]) -> list[HalfSpace]:
    found = []
    for constraint in polyhedron.minimized_constraints():
        weights = zip(atoms, map(int, constraint.coefficients()), strict=False)
        kept, offset = {a: w for a, w in weights if w}, int(constraint.inhomogeneous_term())
        found.append(HalfSpace(kept, offset, constraint.is_strict_inequality()))
        if constraint.is_equality():
            found.append(HalfSpace({a: -w for a, w in kept.items()}, -offset, False))
    return found
