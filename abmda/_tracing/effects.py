"""A model's `effect`, tabulated. So it must give the same agents whenever it is called."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

import numpy as np

from abmda._errors import InputError
from abmda._jit import Flags
from abmda._model.blame import blame
from abmda._model.model import Model, draw_source
from abmda._tracing.purity import Counters, Watch
from abmda._tracing.tracer import Tracer

ADVICE = (
    "An effect may not be random, nor read what an earlier call left: make each outcome an action "
    "of its own, and choose between them in the timestep"
)
_REPEATS = 100  # at least, and a tenth of all calls
_REPEATS_IF_SUSPECT = 5000


def no_draws() -> NoReturn:
    raise InputError(f"it calls abmda.random(). {ADVICE}")


def listed_results(model: Model, agent: Any, action: str) -> Iterator[Any]:
    results: Any = model.effect(agent, action)
    if results is None or isinstance(results, type(agent)):
        raise InputError(f"for {action!r} it must return a list of agents, such as [agent]")
    for result in results:
        if not isinstance(result, tuple) or len(result) != len(agent):
            raise InputError(f"for {action!r} it gave {result!r}: use agent.replace(...)")
        yield result


class Effects:
    def __init__(self, tracer: Tracer) -> None:
        self._tracer, self._actions = tracer, tracer.axes.actions
        self._states = {agent: state for state, agent in enumerate(tracer.agents)}
        self._state = 0

    def table(self, taken: Flags) -> list[list[int]]:
        """[state * A + action]: the states that are left behind, if it is `taken` [S, A]."""
        model, choices = self._tracer.model, np.flatnonzero(taken)
        watch, counters = Watch([model], ADVICE), Counters([model])
        results: list[list[int]] = [[]] * taken.size

        def tabulate() -> None:
            for choice in choices.tolist():
                results[choice] = watch.call(lambda: self._results(choice))  # noqa: B023

        with self.calling():
            watch.over(tabulate)
            repeats = _REPEATS_IF_SUSPECT if watch.may_make_generators else _REPEATS
            shuffled = np.random.default_rng(0).permutation(choices)
            again = (
                np.resize(shuffled, repeats + len(choices) // 10).tolist() if len(choices) else []
            )
            for choice in again:
                self.check(choice, results[choice])
            with counters.run_on():
                for choice in again[:_REPEATS] if counters.moved() else []:
                    self.check(choice, results[choice])
        return results

    def check(self, choice: int, known: list[int]) -> None:
        if sorted(found := self._results(choice)) != sorted(known):
            action, describe = (
                self._actions[choice % len(self._actions)],
                self._tracer.axes.describe,
            )
            first, second = ("; ".join(map(describe, each)) for each in (known, found))
            raise InputError(f"for {action!r} it gave [{first}], and later [{second}]. {ADVICE}")

    @contextmanager
    def calling(self) -> Iterator[None]:
        token, tracer = draw_source.set(no_draws), self._tracer
        try:
            yield
        except Exception as error:
            subject = tracer.subject(tracer.model.effect, self._state)
            raise InputError(f"{subject}: {blame(error)}") from error
        finally:
            draw_source.reset(token)

    def _results(self, choice: int) -> list[int]:
        self._state, number = divmod(choice, len(self._actions))
        agent, action = self._tracer.agents[self._state], self._actions[number]
        states = []
        for result in listed_results(self._tracer.model, agent, action):
            state = self._states.get(result)
            states.append(self._tracer.axes.state(result) if state is None else state)
        return states
