"""A run from its beginning or its checkpoint to its Result, however it ends."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from time import monotonic
from typing import Any

import numpy as np
import xarray as xr

from abmda._errors import InputError, RunError
from abmda._problem.arrays import Trajectory
from abmda._problem.problem import Problem
from abmda._problem.trait_sums import is_real
from abmda._problem.trajectories import flat_size, unflattened
from abmda._results.build import Moments, build_result
from abmda._results.checking.standard import standard_groups
from abmda._results.groups import Dates
from abmda._results.past import past_groups
from abmda._results.record import Record
from abmda._results.residuals import DRAWS
from abmda._results.result import Result
from abmda._results.sample import REPLICATES, Sample
from abmda._results.truth import TwinTruth, digests
from abmda._running.convergence.missing import is_cut_off
from abmda._running.convergence.stopping import Convergence
from abmda._running.convergence.variables import Functions, check_functions
from abmda._running.display.progress import Progress
from abmda._running.pace import Pace
from abmda._running.rounds import Rounds
from abmda._running.segments import Job
from abmda._running.set_up import SetUp
from abmda._running.settings import DEFAULT_CHAINS, Limits, Settings, new_seed
from abmda._running.signals import listening
from abmda._running.storage.archive import RELEASE
from abmda._running.storage.checkpoint import Checkpoint, Identity
from abmda._running.storage.folder import Folder
from abmda._running.storage.resuming import resumed
from abmda._running.storage.signature import Signature, probe_theta
from abmda._running.storage.summaries import Summaries
from abmda._running.watchdog import aside
from abmda._running.workers import Workers
from abmda._samplers.chain import Phase
from abmda._samplers.choose import choose_sampler
from abmda._samplers.invalid import each_once
from abmda._samplers.race import Rival
from abmda._samplers.switches import Propose, Switches
from abmda._samplers.theta.evidence import evidence_of


@dataclass(frozen=True)
class Request:
    problem: Problem
    settings: Settings
    limits: Limits
    set_up: SetUp
    functions: Functions = field(default_factory=dict)
    dates: Dates = None
    origin: Mapping[str, Any] = field(default_factory=dict)  # Record's, on the run file and caller
    plugin_moves: Mapping[str, Callable[[], Propose]] = field(default_factory=dict)
    truth: TwinTruth | None = None


def carry_out(
    request: Request, workers: Workers, folder: Folder | None, progress: Progress
) -> Result:
    """Run, and write the results to `folder`.

    A signal raises Interrupted, after saving. If there are draws, that holds their `result`.
    """
    began = request.set_up.began
    job, now, rivals = request.set_up.stage(
        "preparing the sampler", partial(_begin, request, folder)
    )
    now = replace(now, seconds=now.seconds | {"setup": now.seconds["setup"] + monotonic() - began})
    if simulator := request.problem.simulator:
        effective, cores = request.limits.target_ess, min(workers.count, job.chains)
        progress.say(simulator.outlook(request.problem.steps, effective, cores))
    if folder and folder.has_checkpoint:
        progress.say(f"Resuming from {now.extent.draws:,} draws a chain.")
        if not any(now.states):
            progress.say("Each chain keeps its θ and its trajectory, and warms up again.")
    pace = Pace(began + request.set_up.compiling, request.limits.seconds, job.chains)

    with listening() as signals:
        rounds = Rounds(
            job,
            now,
            request.limits,
            workers=workers,
            folder=folder,
            pace=pace,
            progress=progress,
            signals=signals,
            spent=request.set_up.spent,
        )
        with closing(rounds):
            try:
                try:
                    stopped = rounds.finish(rivals)
                    verdict = rounds.verdict(is_final=True, may_prove=True)
                except BaseException as error:
                    if not signals.heard:
                        _save_after(error, rounds)
                        raise
                    stopped, verdict = "interrupted", None
                with signals.held():
                    workers.close()
                    progress.show("Writing results" if folder else "Gathering results")
                    rounds.save()
                    if rounds.now.extent.draws:
                        verdict = verdict or rounds.verdict(is_final=True, may_prove=False)
                        result = _result(request, rounds, verdict, stopped)
                        if folder:
                            result.save(folder.path, overwrite=True)
                        if signals.heard:
                            signals.heard.result = result
                signals.check()
            except (KeyboardInterrupt, RunError) as error:
                if folder and rounds.is_saved:
                    error.add_note(
                        f"The checkpoint in {folder.path} is whole: --resume goes on from it."
                    )
                raise
    return result


def _save_after(error: BaseException, rounds: Rounds) -> None:
    if not isinstance(error, InputError):
        with suppress(RunError):
            rounds.save()


def _begin(request: Request, folder: Folder | None) -> tuple[Job, Checkpoint, Sequence[Rival]]:
    problem, settings, functions = request.problem, request.settings, request.functions
    check_functions(problem, functions)
    switches = Switches.of(settings.moves or {}, request.plugin_moves)
    if folder and folder.has_checkpoint:
        now = resumed(folder, problem, settings, functions, request.origin.get("run_file_text", ""))
        if now.extent.draws > (request.limits.draws or now.extent.draws):
            raise InputError(
                f"{folder.path}: it already holds {now.extent.draws} draws a chain, more than "
                f"--draws {request.limits.draws}"
            )
        if settings.moves is None:
            switches = Switches.of(now.identity.moves, request.plugin_moves)
        name, seed = now.identity.sampler, now.identity.seed
        sampler, _, rivals = aside(partial(choose_sampler, problem, name, seed))
    else:
        seed = new_seed() if settings.seed is None else settings.seed
        name = settings.sampler or "auto"
        sampler, choice, rivals = aside(
            partial(choose_sampler, problem, name, seed, whole_run=True)
        )
        chains, whole = settings.chains or DEFAULT_CHAINS, settings.trajectories or 0
        now = Checkpoint(
            Identity(sampler.name, seed, chains, whole, list(functions), settings.switched or {}),
            choice,
            Signature.of(problem, probe_theta(problem), may_grow=False) if folder else None,
            RELEASE,
            problem.fingerprint,
            states=[{}] * chains,
            points=[None] * chains,
            phases=[Phase.START] * chains,
            warnings=[[]] * chains,
            summaries=Summaries.empty(problem),
            seconds=dict.fromkeys(("setup", "warmup", "sampling"), 0.0),
        )
    fixed, sampler.switches = now.identity, switches
    job = Job(problem, sampler, fixed.seed, fixed.chains, functions, fixed.trajectories)
    return job, now, rivals


def _result(request: Request, rounds: Rounds, verdict: Convergence, stopped: str) -> Result:
    job, now, problem = rounds.job, rounds.now, request.problem
    names, count = rounds.judge.variables.names, now.extent.draws
    kept = [i for i, name in enumerate(names) if name in verdict.diagnoses]
    draws = {names[i]: rounds.judge.file.column(i, count) for i in kept}
    real = [name for i, name in enumerate(problem.statistic_names) if is_real(problem, i)]
    real += names * problem.is_real
    for name in set(draws) - {*job.functions, *real, *(each.name for each in problem.parameters)}:
        if not name.startswith("log_density") or name in problem.statistic_names:
            draws[name] = draws[name].astype(np.int64)
    sample, standard = _checks(rounds)
    missed = [*filter(None, [verdict.disagreement]), *rounds.beyond_reach()]
    warnings = [missed, now.earlier_warnings, *now.warnings, rounds.warnings]
    warnings += [job.sampler.warnings()]
    switched = {"moves": now.identity.moves} if now.identity.moves else {}
    warnings += [[rounds.advice]] if rounds.advice and not verdict.converged else []
    record = Record(
        sampler=now.identity.sampler,
        seed=job.seed,
        converged=verdict.converged and not (missed or is_cut_off(now.states)),
        seconds=now.seconds,
        stopped=stopped,
        choice=now.choice,
        settings={"chains": job.chains, **asdict(request.limits), **switched},
        target_ess=request.limits.target_ess,
        moves={name: each._asdict() for name, each in sorted(now.summaries.tries.items())},
        evidence=_evidence(problem, now, standard or {}),
        constant=verdict.constant,
        agents_r_hat={name: each.r_hat for name, each in verdict.agents.items()},
        warnings=each_once(text for each in warnings for text in each),
        **request.origin,
    )
    return build_result(
        problem,
        record,
        draws=draws,
        occupancy=Moments(*now.summaries.moments(count * job.chains)),
        sample=sample,
        standard=(standard or {}) | past_groups(problem, now.summaries.pasts.rows.values()),
        events=now.summaries.events.dense(job.events.width, job.recorder.most, float),
        truth=request.truth,
        trajectories=_trajectories(job, now.summaries),
        dates=request.dates,
    )


def _evidence(
    problem: Problem, now: Checkpoint, standard: Mapping[str, xr.Dataset]
) -> dict[str, Any]:
    found, scored = evidence_of(problem, now.states), standard.get("log_likelihood")
    is_fixed = not (problem.parameters or problem.fermionic)
    if is_fixed and scored is not None and "components" in scored and not scored.attrs["left_out"]:
        found = {"log": float(scored["components"][0, 0].sum()), "error": 0.0}
    return found and {
        **found,
        "readings": digests(problem, problem.observation_entries)["readings"],
    }


def _checks(rounds: Rounds) -> tuple[Sample | None, dict[str, xr.Dataset] | None]:
    """These call the author's operators and priors, which may be slow."""
    job, summaries = rounds.job, rounds.now.summaries
    width = summaries.sketches.width(job.sketcher.width)
    sketches = summaries.sketches.dense(width, job.sketcher.most, float)
    latest = summaries.latest.dense(job.sketcher.observed_width, DRAWS, float)
    rng = np.random.default_rng(job.seed)
    records = summaries.records.by_chain(job.recorder.width, job.chains)
    # A run that goes on from an earlier release's checkpoint may have few records, or none.
    predicts = len(summaries.records.rows) < min(REPLICATES, len(sketches))
    checked = rounds.in_time(
        partial(job.sketcher.sample, sketches, rng, latest, predicts=predicts),
        "to test whether the readings fit",
    )
    standard = rounds.in_time(
        partial(standard_groups, job.recorder, *records, rng),
        "for the predictive checks and leave-one-out",
    )
    return checked or job.sketcher.sample(sketches, rng, predicts=False), standard


def _trajectories(job: Job, summaries: Summaries) -> list[Trajectory]:
    kept, width = summaries.trajectories, flat_size(job.problem)
    if job.problem.traits:
        rows = kept.dense(kept.width(width + 1), job.trajectories, float)
    else:
        rows = kept.dense(width, job.trajectories, np.int32)
    return [unflattened(job.problem, row) for row in rows]
