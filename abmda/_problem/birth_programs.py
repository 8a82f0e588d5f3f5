"""Traced births as programs on the tape and the arrays of `Births`."""

import numpy as np

from abmda._problem.arrays import UNBOUNDED, Births, Dynamics
from abmda._problem.assembler import Assembler
from abmda._problem.dynamics import ragged
from abmda._problem.parameters import Check, validity_checks
from abmda._tracing.births import BroodLaw, TracedBirths
from abmda._tracing.expression import INVALID, ONE, ZERO, Node, apply, total, variable
from abmda._tracing.instructions import Op
from abmda._tracing.paths import Path
from abmda._tracing.programs import Kin
from abmda._tracing.region import Region
from abmda._tracing.supports import Support


def compile_births(
    traced: TracedBirths, assembler: Assembler, steps: int, features: int, root: Region
) -> tuple[Births, dict[int, Support]]:
    """Also returns the support of each of the programs."""
    broods, numbers = traced.broods, dict[tuple[BroodLaw, int], int]()
    program = np.full((steps, len(broods)), -1, np.int32)
    readers: list[list[int]] = [[] for _ in range(features)]
    for b, brood in enumerate(broods):
        slots = len(brood.slots)
        for law in filter(None, brood.laws):
            if (law, slots) not in numbers:
                paths = _poisson(law.mean, variable(Op.INPUT, slots), root)
                code = assembler.code(paths, logarithms=True)
                numbers[law, slots] = assembler.add(code, (), law.sums)
        program[:, b] = [numbers[law, slots] if law else -1 for law in brood.laws]
        for feature in brood.slots:
            readers[feature].append(b)
    is_free = [any(x.mean.reads(Op.PARAMETER) for x in filter(None, each.laws)) for each in broods]
    births = Births(
        np.array([each.heir for each in broods], np.int32),
        np.array([each.column for each in broods], np.int32),
        program,
        np.array(is_free, bool),
        *ragged([each.parents for each in broods]),
        *ragged([each.slots for each in broods]),
        *ragged(readers),
    )
    return births, {number: law.support for (law, _), number in numbers.items()}


def with_births(dynamics: Dynamics, births: Births) -> Dynamics:
    """With room for a brood's inputs, and no cap on the features that it reads."""
    cap, widest = dynamics.feature_cap.copy(), np.diff(births.slot_start).max(initial=0)
    cap[births.slot_feature] = UNBOUNDED
    return dynamics._replace(feature_cap=cap, most_slots=max(dynamics.most_slots, int(widest) + 1))


def mean_checks(traced: TracedBirths) -> list[Check]:
    """The means that depend on θ and on no count. A θ that makes one negative is not allowed."""
    return validity_checks(
        Kin(tuple(x._replace(outputs=(each,)) for x in paths for each in x.outputs), [0], _NO_DATA)
        for paths in traced.signed
    )


def as_probabilities(check: Check) -> Check:
    """A check of means, with an output that is 1 just where none is negative."""

    def shortfall(path: Path) -> Node:
        return total([ONE, *(apply(Op.MINIMUM, mean, ZERO) for _, mean in path.outputs)])

    return check._replace(
        paths=tuple(x._replace(outputs=((0, shortfall(x)),)) for x in check.paths)
    )


_NO_DATA = np.zeros((1, 0))


def _poisson(mean: Node, young: Node, region: Region) -> list[Path]:
    """The log probability, which for no young is minus the mean and costs no more than that."""
    is_negative, has_young = apply(Op.LESS, mean, ZERO), apply(Op.LESS, ZERO, young)
    log_factorial = apply(Op.LGAMMA, apply(Op.ADD, young, ONE))
    gain = apply(Op.SUBTRACT, apply(Op.MULTIPLY, young, apply(Op.LOG, mean)), log_factorial)
    ends = {
        ((is_negative, True),): INVALID,
        ((is_negative, False), (has_young, True)): apply(Op.SUBTRACT, gain, mean),
        ((is_negative, False), (has_young, False)): apply(Op.SUBTRACT, ZERO, mean),
    }
    return [Path(forks, region, ONE, ((0, value),)) for forks, value in ends.items()]
