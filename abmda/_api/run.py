"""`run` and `run_many`: sampling the posterior of a whole window.

What is heavy is imported late, so that worker processes start up while this one does.
"""

import os
import signal
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from time import monotonic
from typing import TYPE_CHECKING, Any

from abmda._errors import AbmdaError, InputError
from abmda._results.advice import in_python
from abmda._running.settings import DEFAULT_CHAINS, Limits, Settings, new_seed
from abmda._running.signals import Interrupted
from abmda._running.workers import Workers, open_workers

if TYPE_CHECKING:
    import xarray as xr

    from abmda._inputs.study import Study
    from abmda._results.result import Result
    from abmda._running.set_up import SetUp
    from abmda._running.whole_run import Request

Path = str | os.PathLike[str]
Functions = Mapping[str, Callable[["xr.Dataset"], float]]
Moves = Mapping[str, bool | Callable[..., Any]]


def run(
    study: "Study | Path",
    *,
    out: Path | None = None,
    sampler: str = "auto",
    seed: int | None = None,
    chains: int | None = None,
    ess: float | None = None,
    seconds: float | None = None,
    draws: int | None = None,
    statistics: Functions | None = None,
    trajectories: int | None = None,
    moves: Moves | None = None,
    cores: int | None = None,
    scheduler: Any = None,
    resume: bool = False,
    overwrite: bool = False,
    quiet: bool = False,
) -> "Result":
    """Sample the posterior of a Study, or of a run file.

    The `chains` (4) go on until every variable has `ess` (400) effective draws and R̂ ≤ 1.01, or
    until `seconds` or `draws` a chain end the run. With `draws` alone they take exactly that many.
    A run that has not converged warns. Ctrl-C returns the draws so far, if there are any.

    `statistics` maps names to functions, each of which is given a Dataset of one trajectory's
    `occupancy` and `events` and returns a number. `trajectories` asks for that many whole ones.
    `moves` switches moves off by name, as in `{"relay": False}`, or adds moves of θ: a plugin's
    with True, or a function of your own.

    With `out`, results and checkpoints go to that folder, and `resume` goes on from them.
    `scheduler` is a dask Client or its address. Neither that nor `cores` changes a draw.
    """
    try:
        result = run_until_signal(
            study,
            Settings(sampler, seed, chains, trajectories, moves),
            Limits(ess, seconds, draws),
            functions=statistics,
            out=out,
            cores=cores,
            scheduler=scheduler,
            resume=resume,
            overwrite=overwrite,
            quiet=quiet,
            from_python=True,
        )
    except AbmdaError as error:
        _reword(error)
        raise
    except Interrupted as stop:
        _reword(stop)
        if stop.number == signal.SIGTERM:
            raise SystemExit(stop.exit_code) from None
        if stop.result is None:
            raise
        result = stop.result
    for message in complaints(result):
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return result


def run_many(
    studies: "Iterable[Study | Path]",
    *,
    sampler: str = "auto",
    seed: int | None = None,
    chains: int | None = None,
    ess: float | None = None,
    seconds: float | None = None,
    draws: int | None = None,
    statistics: Functions | None = None,
    trajectories: int | None = None,
    moves: Moves | None = None,
    cores: int | None = None,
    scheduler: Any = None,
    keep_going: bool = False,
    quiet: bool = False,
) -> "list[Any]":
    """A Result for each study, such as those of a batch of twin experiments.

    Each study runs on one worker, and gives the draws of `run(study, seed=seed + its index)`.
    With `keep_going`, a study that fails has its AbmdaError in the list, and stops no other.
    """
    settings, limits = (
        Settings(sampler, seed, chains, trajectories, moves),
        Limits(ess, seconds, draws),
    )
    if isinstance(studies, str) or not isinstance(studies, Iterable):
        raise InputError("run_many takes a list of studies")
    first = new_seed() if settings.seed is None else settings.seed
    listed = [as_study(each) for each in studies]
    tasks = [(each, replace(settings, seed=first + i)) for i, each in enumerate(listed)]
    results: dict[int, Any] = {}
    with open_workers(
        cores=cores, scheduler=scheduler, most=len(tasks) or 1, tasks_hear_signals=True
    ) as workers:
        from abmda._running.display.progress import Progress

        with Progress(quiet) as progress:
            progress.show("Running", f"0 of {len(tasks)} studies done")
            for index, result in workers.as_done(_run_one, (limits, statistics), tasks):
                if not isinstance(result, AbmdaError):
                    result._came_from(listed[index])
                elif not keep_going:
                    result.add_note(f"This came from the study at index {index}.")
                    raise result
                results[index] = result
                progress.show("Running", f"{len(results)} of {len(tasks)} studies done")
    if short := [i for i in sorted(results) if not getattr(results[i], "converged", False)]:
        message = f"{len(short)} of {len(tasks)} runs have not converged: those at {short}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return [results[index] for index in range(len(tasks))]


def run_until_signal(
    study: "Study | Path",
    settings: Settings,
    limits: Limits,
    *,
    functions: Functions | None = None,
    out: Path | None,
    cores: int | None,
    scheduler: Any,
    resume: bool,
    overwrite: bool,
    quiet: bool,
    from_python: bool = False,
) -> "Result":
    """`run`, but it leaves its caller to warn, and to deal with Interrupted."""
    began = monotonic()
    if resume and out is None:
        raise InputError("resume needs out, the folder of the run to go on from")
    most, preload = settings.chains or DEFAULT_CHAINS, ["abmda._running.segments"]
    with open_workers(
        cores=cores, scheduler=scheduler, most=most, preload=preload, tasks_hear_signals=True
    ) as workers:
        from abmda._running.display.progress import Progress
        from abmda._running.set_up import SetUp
        from abmda._running.storage.folder import claim
        from abmda._running.whole_run import carry_out

        claimed = nullcontext() if out is None else claim(out, resume=resume, overwrite=overwrite)
        with claimed as folder, Progress(quiet) as progress:
            progress.show("Setting up")
            set_up = SetUp(began, limits.seconds)
            study = set_up.stage("reading the study", partial(as_study, study))
            caller = {"from_python": from_python, "has_checkpoint": out is not None}
            request = _request(study, settings, limits, functions, set_up, caller)
            try:
                result = carry_out(request, workers, folder, progress)
            except Interrupted as stop:
                if stop.result:
                    stop.result._came_from(study)
                raise
    result._came_from(study)
    return result


def complaints(result: "Result") -> list[str]:
    """What the user must be warned of."""
    from abmda._results.report.verdict import judge

    if result.converged:
        return result.warnings
    verdict = judge(result._about, result.posterior.sizes["draw"])
    return [*result.warnings, "\n".join([verdict.headline, *verdict.findings, *verdict.advice])]


def as_study(study: Any) -> "Study":
    from abmda._inputs.run_file import load
    from abmda._inputs.study import Study

    if not isinstance(study, Study | str | os.PathLike):
        raise InputError(f"expected a Study or the path of a run file, not {type(study).__name__}")
    return study if isinstance(study, Study) else load(study)


def _request(
    study: "Study",
    settings: Settings,
    limits: Limits,
    functions: Functions | None,
    set_up: "SetUp",
    caller: Mapping[str, bool],
) -> "Request":
    from abmda._memory import memory
    from abmda._running.whole_run import Request

    problem = set_up.stage("tracing the model", study._compile)
    events = problem.steps * problem.states * problem.actions
    for name, bytes_an_event in (("chains", 16), ("trajectories", 12)):
        count = getattr(settings, name) or 0
        if (needed := count * events * bytes_an_event) > memory():
            raise InputError(
                f"{count:,} {name} need about {needed / 1e9:,.1f} GB, but this machine has "
                f"{memory() / 1e9:,.1f} GB. Ask for fewer"
            )
    origin: dict[str, Any] = dict(caller)
    if study._run_file:
        path = os.path.abspath(study._run_file.path)
        origin |= {"run_file": path, "run_file_text": study._text or ""}
    functions = {} if functions is None else functions
    known, _ = study._surroundings()
    moves = {name: partial(known.find, "move", name) for name in known.names("move")}
    dates, truth = study._dates(), study._known_truth()
    return Request(problem, settings, limits, set_up, functions, dates, origin, moves, truth)


def _run_one(
    shared: tuple[Limits, Functions | None], task: "tuple[Study, Settings]"
) -> "Result | AbmdaError":
    from abmda._running.display.progress import Progress
    from abmda._running.set_up import SetUp
    from abmda._running.whole_run import carry_out

    try:
        caller = {"from_python": True, "has_checkpoint": False}
        request = _request(*task, *shared, SetUp(monotonic(), shared[0].seconds), caller)
        return carry_out(request, Workers(), None, Progress(quiet=True))
    except AbmdaError as error:
        _reword(error)
        return error


def _reword(error: BaseException) -> None:
    """Put keywords in place of the flags in its advice."""
    error.args = tuple(in_python(each) if isinstance(each, str) else each for each in error.args)
    if hasattr(error, "__notes__"):
        error.__notes__ = list(map(in_python, error.__notes__))
