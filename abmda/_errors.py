"""The errors that abmda reports without a traceback, each with its exit code."""

from collections.abc import Iterable
from difflib import get_close_matches


class AbmdaError(Exception):
    """Base of every error that abmda raises on purpose."""

    exit_code = 1


class RunError(AbmdaError):
    """A fault while running, such as a full disk or a dead worker."""


class InputError(AbmdaError):
    """Bad input. The message names the place and the cause."""

    exit_code = 2


class InvalidArgumentError(InputError):
    """A distribution's arguments are out of range. Under a free θ this rules out only that θ."""


class BeyondFloatsError(InvalidArgumentError):
    """A distribution's arguments are valid, but floating-point numbers cannot hold its weight."""


class ImpossibleError(AbmdaError):
    """It is proved that no trajectory fits the observations."""

    exit_code = 3


class SearchError(AbmdaError):
    """No start was found, or a filter collapsed, though nothing was ruled out."""

    exit_code = 4


class SolverOutOfTimeError(SearchError):
    """The integer program had neither found a start nor ruled one out when its time ended."""


class CollapseError(SearchError):
    """No number of particles that can be afforded gives a usable estimate of the likelihood."""


def unknown(kind: str, name: object, valid: Iterable[object]) -> str:
    """Say that `name` is not a known `kind`, and suggest the nearest valid name."""
    names = [str(each) for each in valid]
    if not names:
        return f"unknown {kind} {name!r}: there are none"
    by_lower_case = {each.lower(): each for each in names}
    near = get_close_matches(str(name).lower(), by_lower_case, n=1, cutoff=0.5)
    listed = ", ".join(names if len(names) <= 12 else [*names[:5], "...", names[-1]])
    hint = f"did you mean {by_lower_case[near[0]]!r}? " if near else ""
    return f"unknown {kind} {name!r}: {hint}(choose from {listed})"
