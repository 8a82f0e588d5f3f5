"""`Filter`: assimilation that takes observations as they come."""

import copy
import os
import warnings
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, Self
from weakref import finalize

from abmda._api.forecast import forecast
from abmda._api.forecast_result import Forecast
from abmda._api.run import as_study
from abmda._errors import InputError
from abmda._inputs.study import Study
from abmda._portable import Portable
from abmda._problem.compile import Compiler
from abmda._problem.problem import Problem
from abmda._results.result import Result
from abmda._running.settings import whole
from abmda._running.storage.signature import Signature
from abmda._running.workers import Workers, open_workers
from abmda._samplers.states import nested, part
from abmda._sequential.outcome import Origin, result_of
from abmda._sequential.rows.added import Added, with_rows
from abmda._sequential.settings import FilterSettings, checked, settle
from abmda._sequential.stream import Stream, read_saved

File = str | os.PathLike[str]


class Filter(Portable):
    """A filter over a Study, or a run file, whose `steps` is as far as it can go.

    `method` is resample-move, cycle, particle or importance. The first is the default, but for a
    simulator, which takes only the last two. `window` and `lag` are in steps, and
    `family` is that of the cycle: poisson or grouped. `scheduler` is a dask Client or its address.
    Neither that nor `cores` changes a draw. Workers last until `close`, or the end of a `with`.
    If the model is changed in a way that bears on past times, `update` warns and starts again.
    """

    def __init__(
        self,
        study: Study | File,
        *,
        method: str | None = None,
        window: int = 1,
        lag: int | None = None,
        particles: int | None = None,
        family: str | None = None,
        sampler: str | None = None,
        seed: int | None = None,
        cores: int | None = None,
        scheduler: Any = None,
    ) -> None:
        given = {"method": method, "window": window, "lag": lag, "particles": particles}
        given = checked(given | {"family": family, "sampler": sampler, "seed": seed})
        self._study, self._compiler = as_study(study), Compiler()
        self._settings: FilterSettings = settle(given, self._study.model)
        self._reach = b""  # a digest of what the study's code could read when it was traced
        self._axes = self._study._specification().axes
        self._added: dict[int, Added] = {}
        self._stream: Stream | None = None
        self._told: list[str] = []
        self._where, self._stack = {"cores": cores, "scheduler": scheduler}, ExitStack()
        self._workers: Workers | None = None
        finalize(self, self._stack.close)

    @property
    def t(self) -> int | None:
        """The last time that is assimilated, or None before the first window."""
        return self._stream.now if self._stream and self._stream.now >= 0 else None

    def update(
        self, table: Any = None, *, entry: int | None = None, until: int | None = None
    ) -> Self:
        """Add the rows of `table`, and assimilate all rows up to `until`, the study's own too.

        The table is read like that of the study's `Observe`. If there are several, `entry` is its
        place among them, or `table` is a dict of tables by place. `until` defaults to the last
        time observed. A row for a time that is already fixed is left out, with a warning.

        If this raises an error, the filter stands at its last finished window, and keeps the new
        rows only if it has begun to use them.
        """
        until = whole("until", until, 0, self._study.steps)
        reached = self._follow_changes()
        before, added = self._added, self._with(table, entry)
        stream = self._bind(added)
        late, windows = stream.rows.warnings(), stream.position.windows
        try:
            end = stream.rows.last_time if until is None else until
            for _ in stream.advance(max(end, reached), self._open()):
                pass
        except BaseException:
            if added is not before and stream.position.windows == windows:
                self._unbind(before)
            raise
        self._reach = self._study._reach()  # only now, since calls may fill the model's own caches
        for message in late if late != self._told else ():
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        self._told = late
        return self

    def result(self) -> Result:
        """The posterior at `t`, and the filtered occupancy at the end of each window so far."""
        if self._stream is None or self.t is None:
            raise InputError("the filter has assimilated nothing yet: call update first")
        origin = origin_of(self._study, 0.0)._replace(from_python=True)
        result = result_of(self._stream, self.t, "finished", origin)
        result._came_from(self._study, self._added)
        return result

    def forecast(self, steps: int, **options: Any) -> Forecast:
        """`abmda.forecast` from the result so far."""
        return forecast(self.result(), steps, **options)

    def save(self, path: File) -> None:
        """Write the filter to one file, with the rows that `update` gave it but not its study."""
        arrays: dict[str, Any] = {}
        for index, added in self._added.items():
            arrays |= nested(f"added {index}", added.arrays)
        tables = {str(index): added.tables for index, added in self._added.items()}
        self._bind(self._added).save(Path(path), {"added": tables}, arrays)

    @classmethod
    def load(
        cls, path: File, study: Study | File, *, cores: int | None = None, scheduler: Any = None
    ) -> Self:
        """Go on from `save`, or from checkpoint/filter.npz in the folder of `abmda filter`.

        The study may have gained steps and rows since. A change to what is past is refused.
        """
        saved, settings = read_saved(Path(path))
        loaded = cls(study, cores=cores, scheduler=scheduler)
        loaded._settings = settings
        with saved.reading():
            for index, tables in saved.facts.get("added", {}).items():
                loaded._added[int(index)] = Added(part(f"added {index}", saved.arrays), tables)
            specification = with_rows(loaded._study._specification(), loaded._added)
        loaded._stream = Stream.restored(loaded._compiler.compile(specification), saved, settings)
        loaded._reach = loaded._study._reach()
        return loaded

    def close(self) -> None:
        """Stop the workers. The next `update` starts others."""
        self._workers = None
        self._stack.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Filter by {self._settings.method}, at t = {self.t} of {self._study.steps}>"

    def __copy__(self) -> Self:
        """It goes on by itself, over the same study."""
        return copy.deepcopy(self, {id(self._study): self._study})

    def _state(self) -> dict[str, Any]:
        """Without its workers and its trace, which the next `update` makes again."""
        given: Any = self._where["scheduler"]
        address = getattr(getattr(given, "scheduler", None), "address", given)
        fresh = {"_stack": None, "_workers": None, "_compiler": Compiler(), "_reach": b""}
        return vars(self) | fresh | {"_where": self._where | {"scheduler": address}}

    def _restore(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _stack=ExitStack())
        finalize(self, self._stack.close)

    def _follow_changes(self) -> int:
        """Trace again if the study's code may have changed, since to do so at each update is slow.

        If the past is now different, the filter starts again. This gives the time that it must
        then get back to, and otherwise -1.
        """
        if self._study._reach() == self._reach:
            return -1
        axes, stream = self._study._specification().axes, self._stream
        was, now = ((x.names, x.labels, x.actions) for x in (self._axes, axes))
        if self._added and was != now:
            raise InputError(
                "the model's axes have changed, so the rows that this filter was given no longer "
                "fit. Make a new Filter"
            )
        self._compiler, self._axes = Compiler(), axes
        if stream is None or self.t is None:
            self._stream = None
            return -1
        problem = self._compile(self._added)
        before = Signature.of(stream.rows.timeline.problem, stream._probe, may_grow=True)
        if not (what := before.change(problem, until=stream.now)):
            with suppress(InputError):  # a row that was assimilated has another likelihood now
                stream.take(problem)
                return -1
        message = f"{what or 'an operator'} changed, so the filter starts again from t = 0"
        warnings.warn(message, RuntimeWarning, stacklevel=3)
        self._stream = Stream(problem, self._settings)
        return stream.now

    def _with(self, table: Any, entry: int | None) -> dict[int, Added]:
        if table is None:
            return self._added
        entries, added = self._study._specification().observations, dict(self._added)
        is_several = isinstance(table, dict) and table and all(type(k) is int for k in table)
        only = 0 if entry is None and len(entries) == 1 else entry
        for index, rows in table.items() if is_several else [(only, table)]:
            if not isinstance(index, int) or not 0 <= index < len(entries):
                raise InputError(
                    f"say which of the study's {len(entries)} Observe entries the table is for, "
                    f"counting from 0: entry is {index!r}"
                )
            number = 1 + sum(len(each.tables) for each in added.values())
            new = Added.of(self._study._entry(index, rows), number)
            if len(new.arrays["readings"]):
                old = added.get(index)
                added[index] = old.plus(new, entries[index].place) if old else new
        return added

    def _compile(self, added: dict[int, Added]) -> Problem:
        return self._compiler.compile(with_rows(self._study._specification(), added))

    def _bind(self, added: dict[int, Added]) -> Stream:
        if self._stream is None:
            self._stream = Stream(self._compile(added), self._settings)
        elif added is not self._added:
            self._stream.take(self._compile(added))
        self._added = added
        return self._stream

    def _unbind(self, added: dict[int, Added]) -> None:
        if self.t is None:  # without rows, the study may not compile
            self._stream, self._added = None, added
        else:
            self._bind(added).collapse = ""

    def _open(self) -> Workers:
        if self._workers is None:
            opened = open_workers(**self._where, preload=["abmda._sequential.stream"])
            self._workers = self._stack.enter_context(opened)
        return self._workers


def origin_of(study: Study, setup: float) -> Origin:
    path = os.path.abspath(study._run_file.path) if study._run_file else ""
    return Origin(setup, study._dates(), path, study._text or "", truth=study._known_truth())
