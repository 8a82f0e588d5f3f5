"""`abmda filter` from its beginning or its checkpoint to its results, however it ends."""

from contextlib import suppress
from pathlib import Path
from time import monotonic
from typing import Any

from abmda._errors import InputError, RunError, SearchError
from abmda._problem.problem import Problem
from abmda._results.result import Result
from abmda._running.display.progress import Progress
from abmda._running.signals import listening
from abmda._running.storage.folder import Folder
from abmda._running.workers import Workers
from abmda._sequential.outcome import Origin, result_of
from abmda._sequential.settings import settle
from abmda._sequential.stream import Stream, read_saved

FILE = "filter.npz"
_SAVE_SECONDS = 2.0
_SAVE_SHARE = 0.05  # of the time, at most


def begin(problem: Problem, given: dict[str, Any], folder: Folder) -> Stream:
    if not folder.has_checkpoint:
        return Stream(
            problem, settle(given, problem.simulator and problem.simulator.methods.simulator)
        )
    if not (folder.checkpoint / FILE).exists():
        raise InputError(
            f"{folder.path}: its checkpoint is not a filter's, so cannot be resumed here"
        )
    saved, settings = read_saved(folder.checkpoint / FILE)
    settings.check_same(given)
    return Stream.restored(problem, saved, settings)


def carry_out(
    stream: Stream, origin: Origin, workers: Workers, folder: Folder, progress: Progress
) -> tuple[Result | None, BaseException | None]:
    """Filter to the last time and write the results. Also returns what cut it short, if anything.

    The checkpoint stays at the last observation, so that rows for later times can be added.
    """
    steps, path = stream.rows.timeline.problem.steps, folder.checkpoint / FILE
    last, stop, result = stream, None, None
    with listening() as signals:
        try:
            next_save = monotonic() + _SAVE_SECONDS
            progress.show("Filtering", f"from t = {stream.now + 1}")
            for _ in stream.advance(stream.rows.last_time, workers):
                signals.check()
                ess = f"{stream.position.ess:,.0f} effective particles"
                progress.show("Filtering", f"t = {stream.now} of {steps}, {ess}")
                if (began := monotonic()) >= next_save:
                    _save(stream, folder, path)
                    next_save = monotonic() + max(
                        _SAVE_SECONDS, (monotonic() - began) / _SAVE_SHARE
                    )
            last = stream.looking_ahead(workers)
        except BaseException as error:
            stop = signals.heard or error
            if not (signals.heard or isinstance(error, SearchError)):
                with suppress(RunError):
                    _save(stream, folder, path)
                raise _noted(error, path) from error.__cause__
            if isinstance(stop, SearchError):
                stream.collapse = str(stop)
        try:
            with signals.held():
                workers.close()
                progress.show("Writing results")
                _save(stream, folder, path)
                if last.now >= 0 or stream.collapse:
                    stopped = "interrupted" if stop else "finished"
                    result = result_of(last, steps, stopped, origin)
                    folder.begin()
                    result.save(folder.path, overwrite=True)
        except RunError as error:
            raise _noted(error, path) from error.__cause__
        stop = signals.heard or stop
    return result, _noted(stop, path) if isinstance(stop, KeyboardInterrupt) else stop


def _save(stream: Stream, folder: Folder, path: Path) -> None:
    if stream.now >= 0:
        folder.begin()
        stream.save(path, {}, {})


def _noted(error: BaseException, path: Path) -> BaseException:
    if path.exists():
        error.add_note(
            f"The checkpoint in {path.parent.parent} is whole: --resume goes on from it."
        )
    return error
