"""A filter's progress through its windows, and the file that holds it."""

from collections.abc import Iterator, Mapping, Sequence
from copy import copy, deepcopy
from dataclasses import asdict
from pathlib import Path
from time import monotonic
from typing import Any, NamedTuple

import numpy as np

from abmda._errors import InputError, SearchError
from abmda._jit import Ints
from abmda._problem.problem import Problem
from abmda._running.storage.archive import RELEASE, Arrays, Stored, read_arrays, write_arrays
from abmda._running.storage.signature import Signature, probe_theta
from abmda._running.workers import Workers
from abmda._samplers.invalid import each_once
from abmda._samplers.states import nested, part
from abmda._sequential.chains.population import TUNING
from abmda._sequential.forecast import run_on
from abmda._sequential.format_1 import changed_past, upgraded
from abmda._sequential.history import History
from abmda._sequential.methods.bootstrap import Bootstrap
from abmda._sequential.methods.cycle import Cycle
from abmda._sequential.methods.interface import (
    Draws,
    Estimate,
    Method,
    Turn,
    draws_arrays,
    draws_of,
    moments_of,
)
from abmda._sequential.methods.resample_move import ResampleMove
from abmda._sequential.rows.account import Account, KnownRows
from abmda._sequential.settings import FilterSettings, settle

_KIND, _FORMAT = "saved filter", 2
_MOST_WARNINGS = 10
_METHODS: dict[str, type[Method]] = {
    "resample-move": ResampleMove,
    "cycle": Cycle,
    "particle": Bootstrap,
    "importance": Bootstrap,
}


class Position(NamedTuple):
    """It is replaced whole when a window ends, so an interrupt finds one window or the next."""

    method: Method
    waiting: Ints  # terms of past times that the next window is to take
    draws: Draws | None = None
    now: int = -1
    windows: int = 0
    ess: float = 0.0
    seconds: float = 0.0
    unsound: Sequence[int] = ()  # the ends of the windows that cannot be relied on
    warnings: Sequence[str] = ()


def read_saved(path: Path) -> tuple[Stored, FilterSettings]:
    saved = read_arrays(path, _KIND, _FORMAT)
    with saved.reading():
        return saved, settle(saved.facts["settings"])


class Stream:
    def __init__(self, problem: Problem, settings: FilterSettings) -> None:
        if problem.traits and _METHODS[settings.method] is not Bootstrap:
            raise InputError(
                f"the method {settings.method} keeps only counts between windows, so cannot take "
                f"a model with traits ({', '.join(problem.axes.traits)}): use the method particle, "
                "or sample all times at once with abmda run"
            )
        if problem.simulator and _METHODS[settings.method] is not Bootstrap:
            raise InputError(
                f"the method {settings.method} moves agents by their probabilities, which a "
                "simulator does not give: use the method particle"
            )
        self.settings, self.history, self.collapse = settings, History(problem), ""
        self.position = Position(_METHODS[settings.method](), np.zeros(0, np.int64))
        self._probe = probe_theta(problem)
        self._signature: Signature | None = None  # made when it is first saved
        self._bind(problem, Account.none())

    @property
    def now(self) -> int:
        return self.position.now

    def take(self, problem: Problem) -> None:
        """Go on with the same problem, compiled with more rows."""
        self._bind(problem, self.rows.account(self.now, self.position.waiting))

    def advance(self, until: int, workers: Workers) -> Iterator[None]:
        """Assimilate the observations up to `until`, pausing after each window."""
        window, self.collapse = self.settings.window, ""
        while self.now < until or len(self.position.waiting):
            end = (max(self.now, 0) // window + 1) * window if self.now >= 0 or window > 1 else 0
            try:
                self._assimilate(max(min(end, until), self.now), workers)
            except SearchError as error:
                self.collapse = str(error)
                raise
            yield

    def looking_ahead(self, workers: Workers) -> "Stream":
        """A copy that has gone on to the last time, given no more observations.

        This stream stays where it is, so rows for those times will not be late.
        """
        ahead, timeline = copy(self), self.rows.timeline
        if self.now == timeline.problem.steps:
            return ahead
        ahead.history = deepcopy(self.history)
        if timeline.problem.fermionic or self.position.draws is None:  # then simulating is not all
            for _ in ahead.advance(timeline.problem.steps, workers):
                pass
            return ahead
        rng = np.random.default_rng([self.settings.seed, self.now])
        for t, draws in run_on(
            timeline, self.position.draws, self.now, timeline.problem.steps, rng
        ):
            ahead.history.note(t, Estimate(draws, moments_of(draws.occupancy), 0, {}), {})
            ahead.position = ahead.position._replace(draws=draws, now=t)
        return ahead

    def save(self, path: Path, facts: Mapping[str, Any], arrays: Arrays) -> None:
        """`facts` and `arrays` are the caller's own, to be stored as well."""
        (method, waiting, draws, *_), timeline = self.position, self.rows.timeline
        if self._signature is None:
            self._signature = Signature.of(timeline.problem, self._probe, may_grow=True)
        facts = {
            **facts,
            "settings": asdict(self.settings),
            "position": dict(list(self.position._asdict().items())[3:]),
            "signature": self._signature.facts(),
            "release": RELEASE,
        }
        if draws:
            arrays = {
                **arrays,
                **nested("rows", self.rows.account(self.now, waiting)._asdict()),
                **nested("history", self.history.arrays(self.now)),
                **nested("draws", draws_arrays(draws)),
                **nested("method", method.arrays(timeline)),
            }
        write_arrays(path, _KIND, _FORMAT, facts, arrays)

    @classmethod
    def restored(cls, problem: Problem, saved: Stored, settings: FilterSettings) -> "Stream":
        stream = cls(problem, settings)
        with saved.reading():
            stream._restore(problem, saved)
        return stream

    def _restore(self, problem: Problem, saved: Stored) -> None:
        timeline = self.rows.timeline
        if (now := saved.facts["position"]["now"]) < 0:
            return
        if now > problem.steps:
            raise InputError(f"the filter has reached t = {now}, but steps is {problem.steps}")
        *_, facts, arrays = upgraded(saved, timeline) if saved.format == 1 else saved
        signature = Signature.from_facts(facts["signature"])
        if what := signature.change(problem, until=now):
            raise changed_past(saved, what)
        self._probe = signature.probe
        if facts["release"] != RELEASE:
            arrays = {name: each for name, each in arrays.items() if TUNING not in name}
        self.history.restore(part("history", arrays))
        self.position = self.position._replace(
            method=self.position.method.of_arrays(timeline, part("method", arrays)),
            draws=draws_of(part("draws", arrays), problem.states),
            **facts["position"],
        )
        self._bind(problem, Account(**part("rows", arrays)))

    def _bind(self, problem: Problem, account: Account) -> None:
        rows = KnownRows(problem, self._probe, account, self.position.method, self.now)
        self.rows, self.position = rows, self.position._replace(waiting=rows.behind)
        self._signature = None

    def _assimilate(self, end: int, workers: Workers) -> None:
        began, was, timeline = monotonic(), self.position, self.rows.timeline
        fresh = np.union1d(was.waiting, timeline.terms(was.now, end))
        turn = Turn(timeline, self.settings, workers, was.windows, was.now, end, fresh)
        method, estimate = was.method.after(turn)
        self.history.predict(turn, estimate.draws)
        warnings = [*was.warnings, *estimate.warnings]
        if (was.windows + 1).bit_count() == 1 and (authority := timeline.problem.authority):
            seen, t = (was.draws, was.now) if was.draws else (estimate.draws, end)
            warnings += authority.at_visit(seen.theta[0], seen.occupancy[[0]].toarray(), t)
        seconds = monotonic() - began
        measures = {"effective particles": estimate.ess, **estimate.measures, "seconds": seconds}
        self.history.note(end, estimate, measures)
        self.position = Position(
            method,
            fresh[:0],
            estimate.draws,
            end,
            was.windows + 1,
            float(estimate.ess),
            was.seconds + seconds,
            was.unsound if estimate.is_sound else [*was.unsound, end],
            tuple(each_once(warnings))[:_MOST_WARNINGS],
        )
