"""The `effect` of a model with traits: traced, since what it passes on is a function of them.

It also shows which values each trait can take, so that a bounded one can be an index.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from abmda._errors import InputError
from abmda._jit import Flags, Floats
from abmda._model.blame import blame
from abmda._model.model import draw_source
from abmda._tracing.effects import ADVICE, listed_results, no_draws
from abmda._tracing.expression import ONE, Node, evaluate
from abmda._tracing.instructions import Op
from abmda._tracing.paths import Explorer, Path, explore
from abmda._tracing.programs import Paths
from abmda._tracing.purity import Watch
from abmda._tracing.region import Domain, Region
from abmda._tracing.sandbox import MisreadError, traced
from abmda._tracing.symbol import Traced, is_whole, node_of, scalar_of
from abmda._tracing.tracer import Tracer
from abmda._tracing.trait_values import trait_nodes, with_numbers, with_symbols

_PATIENCE = 4  # times that a trait's range may grow before it is taken to have no bound
_NOT_A_LABEL = (
    "Labels may not depend on a trait: make each outcome an action of its own, and let the "
    "timestep choose between them by the trait"
)


class Heir(NamedTuple):
    """One agent that an action leaves behind."""

    state: int
    values: tuple[Node, ...]


class TraitEffects:
    def __init__(self, tracer: Tracer) -> None:
        self._tracer, self._axes, self._state = tracer, tracer.axes, 0
        self._states = {agent: state for state, agent in enumerate(tracer.agents)}
        self._nodes, self._watch = trait_nodes(tracer.axes), Watch([tracer.model], ADVICE)
        self._paths: dict[int, list[Path]] = {}  # by state * A + action. Their outputs are Heirs
        self._compares: set[int] = set()  # those that another range of the traits could change

    def settle_domains(self, starts: Sequence[Domain]) -> None:
        """Tell the tracer ranges that hold the starts, and that no action leaves."""
        domains, rounds = list(starts), 0
        while (reached := self._reached(domains, domains)) != domains:
            rounds += 1
            pairs = zip(domains, reached, strict=True)
            domains = [new if rounds < _PATIENCE else _widened(old, new) for old, new in pairs]
        if rounds >= _PATIENCE:
            # A bound such as min(age + 1, 50) shows only once the range has passed it.
            narrower = self._reached(domains, starts)
            if narrower != domains and self._reached(narrower, narrower) != narrower:
                self._reached(domains, domains)

    def table(self, taken: Flags) -> list[list[int]]:
        """[state * A + action]: the states that are left behind, if it is `taken` [S, A]."""
        choices = np.flatnonzero(taken).tolist()

        def trace_the_rest() -> None:
            # A generator is found by watching every call, so one that has moved undoes the work.
            for choice in choices:
                if choice not in self._paths or self._watch.is_suspicious:
                    self._trace(choice)

        self._traced(trace_the_rest)
        self._paths = {choice: self._paths[choice] for choice in choices}
        results: list[list[int]] = [[]] * taken.size
        for choice, paths in self._paths.items():
            results[choice] = [heir.state for heir in paths[0].outputs]
        return results

    def rules(self) -> Iterator[Paths | None]:
        """For each result in order and each trait: its program, or None if it stays as it was."""
        for paths in self._paths.values():
            for j in range(len(paths[0].outputs)):
                for k, own in enumerate(self._nodes):
                    nodes = [path.outputs[j].values[k] for path in paths]
                    if len(set(nodes)) > 1:
                        pairs = zip(paths, nodes, strict=True)
                        yield tuple(path._replace(outputs=((0, x),)) for path, x in pairs)
                    elif nodes[0] is own:
                        yield None
                    else:
                        yield (Path((), self._tracer.root, ONE, ((0, nodes[0]),)),)

    def check(self, choice: int, values: Floats) -> None:
        """Hold the trace against a call with plain numbers."""
        tracer, given = self._tracer, dict(zip(self._nodes, values, strict=True))
        self._state, action = divmod(choice, len(self._axes.actions))
        agent = with_numbers(self._axes, tracer.agents[self._state], values, tracer.trait_domains)
        token = draw_source.set(no_draws)
        try:
            plain = self._call(agent, action)
        except (ArithmeticError, ValueError):
            return  # as at log(0). A simulation that gets there says so
        except Exception as error:
            raise InputError(f"{self._subject()}: {blame(error)}") from error
        finally:
            draw_source.reset(token)
        for path in self._paths[choice]:
            if all(evaluate(less, given) == holds for less, holds in path.forks):
                first, second = (_numbers(heirs, given) for heirs in (plain, path.outputs))
                if first.shape != second.shape or not np.allclose(first, second, 1e-9, 1e-9, True):
                    raise MisreadError(
                        f"{self._subject()}: for {self._axes.actions[action]!r} and "
                        f"{self._axes.describe_traits(values)} it gives [{self._listed(first)}] "
                        f"with plain numbers, but its trace gives [{self._listed(second)}]. While "
                        "it is traced, traits are symbols, so `is`, `type`, `str` and `except` may "
                        f"not treat them as numbers. {ADVICE}"
                    )

    def _reached(self, domains: Sequence[Domain], also: Sequence[Domain]) -> list[Domain]:
        """The hull of `also`, and of all that one action can make of values in `domains`."""
        self._tracer.set_trait_domains(domains)
        for choice in self._compares:
            self._paths.pop(choice, None)

        def trace_all() -> None:
            for choice in range(self._axes.size * len(self._axes.actions)):
                if choice not in self._paths:
                    with suppress(Exception):  # if the action is ever taken, `table` reports it
                        self._trace(choice)

        self._traced(trace_all)
        found = {
            (k, node, path.region if path.forks else self._tracer.root)
            for paths in self._paths.values()
            for path in paths
            for heir in path.outputs
            for k, node in enumerate(heir.values)
            if node is not self._nodes[k]
        }
        reached = list(also)
        for k, node, region in found:
            reached[k] = hull_of([reached[k], _domain_of(node, region)])
        return reached

    def _traced(self, work: Any) -> None:
        def without_draws() -> None:
            draw_source.set(no_draws)  # `traced` puts it back
            self._watch.over(work)

        traced(without_draws, self._subject, self._tracer.literal)

    def _subject(self) -> str:
        return self._tracer.subject(self._tracer.model.effect, self._state)

    def _trace(self, choice: int) -> None:
        self._state, action = divmod(choice, len(self._axes.actions))
        agent, runs = self._tracer.agents[self._state], list[Explorer]()

        def call() -> tuple[Heir, ...]:
            return self._call(with_symbols(self._axes, agent), action)

        paths = explore(lambda: self._watch.call(call), self._tracer.root, runs=runs)
        for path in paths:
            if path.fault:
                raise InputError(path.fault)
            if [x.state for x in path.outputs] != [x.state for x in paths[0].outputs]:
                first, second = (
                    "; ".join(self._axes.describe(heir.state) for heir in each.outputs)
                    for each in (paths[0], path)
                )
                raise InputError(
                    f"for {self._axes.actions[action]!r} it leaves [{first}] or [{second}], "
                    f"depending on a trait. {_NOT_A_LABEL}"
                )
        self._paths[choice] = paths
        if any(run.has_compared for run in runs):
            self._compares.add(choice)

    def _call(self, agent: Any, action: int) -> tuple[Heir, ...]:
        axes, heirs = self._axes, []
        for result in listed_results(self._tracer.model, agent, axes.actions[action]):
            labels, values = result[: len(axes.names)], result[len(axes.names) :]
            for name, label in zip(axes.names, labels, strict=True):
                if isinstance(label, Traced):
                    raise InputError(
                        f"for {axes.actions[action]!r} it works out the label {name} from a "
                        f"trait. {_NOT_A_LABEL}"
                    )
            for name, value in zip(axes.traits, values, strict=True):
                if scalar_of(value) is None:
                    raise InputError(
                        f"the trait {name} must be a number, not {value!r}. For one of several "
                        "things, let it be an index into a list of them"
                    )
            state = self._states.get(labels)
            state = axes.state(labels) if state is None else state
            heirs.append(Heir(state, tuple(map(node_of, values))))
        return tuple(heirs)

    def _listed(self, rows: Floats) -> str:
        axes = self._axes
        return "; ".join(f"{axes.describe(int(x[0]))}, {axes.describe_traits(x[1:])}" for x in rows)


def hull_of(domains: Sequence[Domain]) -> Domain:
    low, high, whole = zip(*domains, strict=True)
    return Domain(min(low), max(high), all(whole))


def _widened(old: Domain, new: Domain) -> Domain:
    """A bound that still moves is put at zero, and past that at infinity."""
    low = old.low if new.low == old.low else 0.0 if new.low >= 0 else -math.inf
    high = old.high if new.high == old.high else 0.0 if new.high <= 0 else math.inf
    return Domain(low, high, new.whole)


def _domain_of(node: Node, region: Region) -> Domain:
    if node.op is Op.CONSTANT and not math.isfinite(node.value):
        return Domain()
    return Domain(*region.span(node), is_whole(node, region))


def _numbers(heirs: Sequence[Heir], given: dict[Node, float]) -> Floats:
    return np.array(
        [[x.state, *(evaluate(node, given) for node in x.values)] for x in heirs], float
    )
