"""Tasks, their outcomes and their errors as bytes, on the way to a worker and back."""

import pickle
import traceback
from typing import Any

import cloudpickle

from abmda._errors import AbmdaError, InputError, RunError
from abmda._portable import for_a_worker


def pack(value: object) -> bytes:
    try:
        return for_a_worker(value)
    except (pickle.PicklingError, TypeError) as error:
        raise InputError(
            f"the model, an operator or a statistic cannot be sent to a worker: {error}. "
            "Leave that object out of it, or run on one core"
        ) from error


class TaskRunner:
    """A worker's end. It unpacks what tasks share only when that has changed."""

    def __init__(self) -> None:
        self._held: tuple[bytes, Any] = (b"", None)

    def do(self, shared: bytes, task: bytes) -> bytes:
        try:
            held = self._held
            if held[0] != shared:
                self._held = held = (shared, _unpack(shared))
            function, argument = _unpack(task)
            return cloudpickle.dumps((function(held[1], argument), None))
        except Exception as error:
            return _failure(error)


def outcome(reply: bytes) -> Any:
    """What the task returned. If it raised an error, that is raised here."""
    value, error = pickle.loads(reply)
    if error is not None:
        raise error
    return value


def _unpack(message: bytes) -> Any:
    try:
        return pickle.loads(message)
    except ImportError as error:
        raise RunError(
            f"a worker cannot load its task: {error}. Install the same packages on every worker"
        ) from error


def _failure(error: Exception) -> bytes:
    story = "".join(traceback.format_exception(error))
    if not isinstance(error, AbmdaError):
        error.add_note(f"In a worker:\n{story}")
    try:
        reply = cloudpickle.dumps((None, error))
        pickle.loads(reply)
    except Exception:
        return pickle.dumps((None, RunError(f"a worker failed:\n{story}")))
    return reply
