"""Tracing: calling a function once for each of its paths, with symbols for its numbers.

A comparison that could go either way forks the path, and PPL drops the side that cannot happen.
A comparison with `random()` forks it too, and each side is weighed by its probability.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from threading import Event
from typing import Any, NamedTuple

from abmda._errors import InputError
from abmda._model.blame import authors_line
from abmda._model.distributions import InvalidArgumentError
from abmda._tracing.expression import (
    INVALID,
    ONE,
    ZERO,
    Node,
    apply,
    constant,
    linear,
    substituted,
    variable,
    with_zero,
)
from abmda._tracing.instructions import Op
from abmda._tracing.region import Region

MOST_PATHS = 2048
_MOST_COMPARISONS = 300  # that fork one path: more is a loop that the counts do not end

Fork = tuple[Node, bool]  # a comparison `a < b`, and whether it holds
Outputs = tuple[tuple[int, Node], ...]


class Path(NamedTuple):
    forks: tuple[Fork, ...]
    region: Region
    chance: Node  # the probability of its draws' falling as they did
    outputs: Any  # what the call gave, and in a finished program its Outputs
    fault: str | None = None  # why the path's arguments are not valid


class _DeadEndError(BaseException):
    """The path cannot happen. Not an Exception, so that the author's handlers let it by."""


class _MendedError(BaseException):
    """The surroundings have changed, so the function is to be traced afresh."""


class UntraceableError(InputError):
    """Python would not have raised this, so it stands even if the author's code catches it."""

    def __init__(self, message: str, caller_globals: dict[str, Any] | None = None) -> None:
        super().__init__(message)
        self.line = authors_line()  # the traceback will not reach it if a library catches this
        self.caller_globals = caller_globals  # of code that may have been calling `math`
        if (run := explorer.get(None)) and run.refusal is None:
            run.refusal = self


class Surroundings(NamedTuple):
    # In a literal trace a comparison is a real bool, and a count says that it is an int.
    literal: bool
    lend_math: Callable[[dict[str, Any]], bool]
    inspected: Event  # set if some call was
    unhandled: set[Any]  # places in a `try` or a `with` that turned out not to catch an error


class Explorer:
    """The state of one call of the traced function."""

    def __init__(self, root: Region, facts: Sequence[Fork], forced: Sequence[Fork]) -> None:
        self.region = root
        self.forks: list[Fork] = []
        self.others: list[tuple[Fork, ...]] = []  # the ways not taken, for later calls
        self.may_fork = True
        self.refusal: UntraceableError | None = None
        self.raised: Any = None  # the place of an error that was raised as Python would raise it
        self.comparisons: list[tuple[int, Any]] = []  # each with how many forks came before it
        self.was_inspected = False  # was a symbol asked for its text, its class or its identity?
        self._facts, self._facts_used = facts, 0
        self._forced = dict(forced)
        self._decided: dict[Node, bool] = {}
        self._intervals: list[list[Node]] = []

    @property
    def has_compared(self) -> bool:
        return bool(self._decided)

    def draw(self) -> Node:
        self._intervals.append([ZERO, ONE])
        return variable(Op.DRAW, len(self._intervals) - 1)

    def asked(self) -> Iterator[tuple[Fork, ...]]:
        """The comparisons that were made and decide no fork, each after the forks before it."""
        for depth, comparison in self.comparisons:
            if not comparison.was_decided:
                yield (*self.forks[:depth], (comparison.test, True))

    def chance(self) -> Node:
        chance = ONE
        for low, high in self._intervals:
            width = apply(Op.MAXIMUM, apply(Op.SUBTRACT, high, low), ZERO)
            chance = apply(Op.MULTIPLY, chance, width)
        return chance

    def is_less(self, a: Node, b: Node) -> bool:
        less = apply(Op.LESS, a, b)
        if less.op == Op.CONSTANT:
            return bool(less.value)
        if less not in self._decided:
            self._decided[less] = self._decide(less)
        return self._decided[less]

    def whole_part(self, node: Node) -> int:
        """`int(node)`, forking once for each value that it can have."""
        self.take_facts()
        low, high = self.region.span(node)
        if not high - low < MOST_PATHS:
            raise UntraceableError(
                "a count, parameter or trait with no bound cannot be an index, a key or an int(): "
                "bound it first, as in table[min(count, 3)], or use math.floor"
            )
        if self.is_less(node, ZERO):
            return -self.whole_part(apply(Op.SUBTRACT, ZERO, node))
        least, most = max(math.floor(low) - 1, 0), math.ceil(high)
        while least < most:
            middle = (least + most + 1) // 2
            if self.is_less(node, constant(middle)):
                most = middle - 1
            else:
                least = middle
        return least

    def take_facts(self) -> None:
        for fact in self._facts[self._facts_used :]:
            self.region = _alive(self.region.given(*fact))
        self._facts_used = len(self._facts)

    def _decide(self, less: Node) -> bool:
        self.take_facts()
        threshold = _threshold(less) if less.reads(Op.DRAW) else None
        yes, no = self.region.given(less, True), self.region.given(less, False)
        holds = self._forced.get(less, yes is not None)
        self.region = _alive(yes if holds else no)
        if less in self._forced or (yes is not None and no is not None):
            if less not in self._forced:
                if not self.may_fork or len(self.forks) >= _MOST_COMPARISONS:
                    raise UntraceableError(_TOO_MANY)
                self.others.append((*self.forks, (less, False)))
            self.forks.append((less, holds))
            if threshold:
                index, value, is_upper = threshold
                ends, upper = self._intervals[index], is_upper == holds
                ends[upper] = apply(Op.MINIMUM if upper else Op.MAXIMUM, ends[upper], value)
        return holds


_TOO_MANY = (
    f"this has too many paths (over {MOST_PATHS:,}, or a loop that never ends). Each `if` on a "
    "count, a parameter or random() doubles them: compare one total, or add the comparisons up, "
    "as in sum(world.count(place) > 0 for place in places)"
)

explorer: ContextVar[Explorer] = ContextVar("explorer")
surroundings: ContextVar[Surroundings] = ContextVar("surroundings")


def explore(
    call: Callable[[], Any],
    root: Region,
    facts: Sequence[Fork] = (),
    runs: list[Explorer] | None = None,
) -> list[Path]:
    """Every path of `call`, in depth-first order. `facts` are always true, and may grow.

    `runs` is given each path's explorer.
    """
    paths: list[Path] = []
    waiting: list[tuple[Fork, ...]] = [()]
    calls, runs = 0, [] if runs is None else runs
    while waiting:
        run = Explorer(root, facts, waiting.pop())
        calls += 1
        run.may_fork = calls + len(waiting) < MOST_PATHS
        token = explorer.set(run)
        try:
            outputs, fault = _outputs_or_fault(call, run)
            run.take_facts()
            paths.append(Path(tuple(run.forks), run.region, run.chance(), outputs, fault))
            runs.append(run)
            if run.was_inspected:
                surroundings.get().inspected.set()
        except _DeadEndError:
            pass
        except _MendedError:
            paths, waiting, calls, run.others, runs[:] = [], [()], 0, [], []
        finally:
            explorer.reset(token)
        waiting += run.others
    return paths


def _outputs_or_fault(call: Callable[[], Any], run: Explorer) -> tuple[Any, str | None]:
    fault = None
    try:
        outputs = call()
    except InvalidArgumentError as error:
        outputs, fault = ((0, INVALID),), str(error)
    except Exception:
        if run.refusal is None and run.raised is None:
            raise
        if run.refusal is None:
            surroundings.get().unhandled.add(run.raised)
            raise _MendedError from None
    if run.refusal is None:
        return outputs, fault
    if run.refusal.caller_globals and surroundings.get().lend_math(run.refusal.caller_globals):
        raise _MendedError
    raise run.refusal


def with_values(path: Path, values: Mapping[Node, Node]) -> Path:
    """With these in place of some of its variables. Its region is left as it was."""
    return path._replace(
        forks=tuple((substituted(less, values), holds) for less, holds in path.forks),
        chance=substituted(path.chance, values),
        outputs=tuple((k, substituted(node, values)) for k, node in path.outputs),
    )


def only_on(path: Path, value: Node) -> Node:
    """The value where the path is taken, and otherwise zero. So paths can be added up."""
    for less, holds in reversed(path.forks if value is not ZERO else ()):
        value = apply(Op.ONLY_IF, value, less if holds else apply(Op.SUBTRACT, ONE, less))
    return value


def refuse_draws(nodes: Iterable[Node]) -> None:
    if any(node.reads(Op.DRAW) for node in nodes):
        raise UntraceableError(_NOT_A_THRESHOLD)


def _alive(region: Region | None) -> Region:
    if region is None:
        raise _DeadEndError
    return region


_NOT_A_THRESHOLD = (
    "random() may only be compared with a threshold that holds no other draw, as in "
    "`random() < p.rate * count`. For anything else, return the probabilities or a Distribution"
)


def _threshold(less: Node) -> tuple[int, Node, bool]:
    """Rewrite `less` as one draw against a value: the draw, the value, and whether it is below."""
    weights = linear(apply(Op.SUBTRACT, *less.args)).weights
    drawn = [atom for atom in weights if atom.reads(Op.DRAW)]
    if len(drawn) != 1 or drawn[0].op != Op.DRAW:
        raise UntraceableError(_NOT_A_THRESHOLD)
    slope = weights[drawn[0]]
    left, right = (with_zero(side, frozenset(drawn)) for side in less.args)
    gap = apply(Op.SUBTRACT, right, left) if slope > 0 else apply(Op.SUBTRACT, left, right)
    return drawn[0].value, apply(Op.DIVIDE, gap, constant(float(abs(slope)))), slope > 0
