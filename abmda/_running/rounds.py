"""Advancing all chains in rounds until a limit is met, and keeping what they have done."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from time import monotonic
from typing import Any, TypeVar

import numpy as np

from abmda._errors import SolverOutOfTimeError
from abmda._problem.trajectories import from_nonzeros
from abmda._results.diagnostics import Diagnosis
from abmda._running import segments
from abmda._running.compiling import CompileClock
from abmda._running.convergence.missing import beyond_reach, is_cut_off
from abmda._running.convergence.stopping import Convergence, Judge
from abmda._running.convergence.variables import Variables, liveliest_cells
from abmda._running.display.progress import Progress
from abmda._running.pace import Pace
from abmda._running.racing import Racing
from abmda._running.segments import Job, Segment, SegmentResult
from abmda._running.set_up import account, out_of_time
from abmda._running.settings import Limits
from abmda._running.signals import Signals
from abmda._running.storage.checkpoint import DRAWS_FILE, FILE, Checkpoint, Point
from abmda._running.storage.draws import DrawFile
from abmda._running.storage.folder import Folder
from abmda._running.storage.summaries import Summaries
from abmda._running.watchdog import OvertimeError, aside, by_deadline
from abmda._running.workers import Workers
from abmda._samplers.chain import Phase, evenly_thinned
from abmda._samplers.race import Rival

_FEWEST_DRAWS = 4  # that can be diagnosed. They are the first round, even if time has run out
_DROPPED = (
    "The last round was dropped, because a chain had not finished it when the time ran out. If the "
    "run has few draws for its time, that chain may have stalled: try another --sampler."
)
_LEAST_CHECK = 1.0  # seconds that each check gets, however late it is
_Outcome = TypeVar("_Outcome")


class Rounds:
    """`now` is always a point from which the run can be resumed, or its results written."""

    def __init__(
        self,
        job: Job,
        now: Checkpoint,
        limits: Limits,
        *,
        workers: Workers,
        folder: Folder | None,
        pace: Pace,
        progress: Progress,
        signals: Signals,
        spent: Mapping[str, float],
    ) -> None:
        self.job, self.now, self.limits = job, now, limits
        self._workers, self._folder, self._pace, self._progress = workers, folder, pace, progress
        self._signals = signals
        self._spent, self._doing = dict(spent), "setting up the chains"  # for an error about time
        self._saved = now if folder and folder.has_checkpoint else None
        self.warnings: list[str] = []
        self._is_racing, self.advice = False, ""  # for a run that does not converge
        self._judge: Judge | None = None
        self._shown: dict[str, Diagnosis] = {}
        self._waits_for_agents = False
        self._next_diagnosis, self._sweeps = 0.0, 0
        self._since, self._rounds = monotonic(), 0

    def finish(self, rivals: Sequence[Rival] = ()) -> str:
        """Go on until the run ends, and say why it did."""
        try:
            self._choose(rivals)
            while min(phases := self.now.phases) != Phase.SAMPLING:
                chains = [chain for chain, phase in enumerate(phases) if phase != Phase.SAMPLING]
                self.warm_up_round(segments.warm_up, chains)
            return self._draw_to_the_end()
        except OvertimeError:
            if self.now.extent.draws:
                self.warnings.append(_DROPPED)
                return "seconds"
            cure = "Nothing was ruled out, so give it longer, or try another --sampler"
            raise out_of_time(self._doing, self.limits.seconds or 0, self._spent, cure) from None
        except SolverOutOfTimeError as error:
            error.add_note(f"Before that: {account(self._spent)}")
            raise

    def in_time(self, check: Callable[[], _Outcome], undone: str) -> _Outcome | None:
        """`check()`, or None and a warning if `--seconds` or a signal leaves no time for it."""

        def deadline() -> float:
            return self._pace.checks_end(self._signals.heard_at) + clock.seconds

        try:
            with CompileClock() as clock, suppress(OvertimeError):
                return by_deadline(deadline, _LEAST_CHECK, check)
        finally:
            self._pace.excuse(clock.seconds)
        self.warnings.append(f"There was no time {undone}. Use --resume, with more --seconds.")
        return None

    def _draw_to_the_end(self) -> str:
        if not self.now.is_scouted:
            self._scout()
        if self.now.judged_for != self.limits.target_ess:
            outlast = self.job.sampler.has_slow_cells and self.limits.ends_on_convergence
            look = max(self.now.extent.draws, self.judge.first_look(outlast=outlast))
            self.now = replace(self.now, judge_at=look, judged_for=self.limits.target_ess)
        while not (reason := self._reason_to_stop()):
            self._sample()
        return reason

    @property
    def judge(self) -> Judge:
        """It holds the file of draws, which is opened once the variables are known."""
        if self._judge is None:
            variables = Variables(self.job.problem, self.job.functions, self.now.cells)
            if self._folder:
                self._folder.begin()
            path = self._folder.checkpoint / DRAWS_FILE if self._folder else None
            file = DrawFile(path, self.job.chains, len(variables.names), self.now.extent)
            self._judge = Judge(variables, file, self.job.chains, self.limits.target_ess)
        return self._judge

    def verdict(self, *, is_final: bool, may_prove: bool) -> Convergence:
        draws, summaries = self.now.extent.draws, self.now.summaries
        judged = partial(self.judge.verdict, draws, summaries, is_final=is_final)
        undone = "to prove that the variables which never moved are fixed"
        proved = self.in_time(partial(judged, may_prove=True), undone) if may_prove else None
        return proved or judged(may_prove=False)

    def beyond_reach(self) -> list[str]:
        return beyond_reach(
            self.job.sketcher, self.job.problem, self.now.states, self.now.summaries
        )

    def save(self) -> bool:
        """Write a checkpoint, and say whether there is one.

        There is none until every chain has a start, so that impossible data leave nothing behind.
        """
        now, began = self.now, monotonic()
        can_resume = min(now.phases) != Phase.START and not self._is_racing
        if self._folder and now is not self._saved and can_resume:
            self._folder.begin()
            if self._judge:
                self._judge.file.sync()
            now.save(self._folder.checkpoint / FILE)
            self._saved = now
            self._pace.saved(monotonic() - began)
        return self.is_saved

    @property
    def is_saved(self) -> bool:
        return self._saved is not None

    def close(self) -> None:
        if self._judge:
            self._judge.file.close()

    @property
    def must_hurry(self) -> bool:
        return self._pace.must_hurry

    def say(self, text: str) -> None:
        self._progress.say(text)

    def before_hurrying(self, work: Callable[[], None]) -> bool:
        """Do `work`, and say whether it was done within warm-up's share of `--seconds`."""
        try:
            with CompileClock() as clock, suppress(OvertimeError):
                by_deadline(lambda: self._pace.hurry_at + clock.seconds, 0.0, partial(aside, work))
                return True
        finally:
            self._pace.excuse(clock.seconds)
        return False

    def warm_up_round(
        self, work: Callable[..., None], chains: Sequence[int], **details: Any
    ) -> dict[int, SegmentResult]:
        phases, pace = self.now.phases, self._pace
        searching = sum(phases[chain] == Phase.START for chain in chains)
        if searching and pace.search_seconds <= 0:
            raise OvertimeError
        if self._is_racing:
            detail = f"trying the {self.job.sampler.name} sampler"
        else:
            detail = (
                f"{self.job.chains - (searching or len(chains))} of {self.job.chains} chains done"
            )
        detail += f", {self._sweeps:,} sweeps" * bool(self._sweeps)
        self._progress.show("Finding starts" if searching else "Warming up", detail)
        if searching and self.limits.seconds:  # segments in a queue would share the solver's time
            chains = sorted(chains, key=phases.__getitem__)[: self._workers.count]
        details |= {"seconds": pace.warm_up_seconds, "solver_seconds": pace.search_seconds}
        outcomes = self._round(work, chains, hurry=pace.must_hurry, **details)
        self._sweeps = max(each.sweeps for each in outcomes.values())
        self._commit(outcomes, "warmup")
        return outcomes

    def _choose(self, rivals: Sequence[Rival]) -> None:
        """No checkpoint holds a race, so none is written until it is over."""
        if rivals:
            self._is_racing, racing = True, Racing(self, rivals)
            racing.decide()
            self._is_racing, self.advice = False, racing.advice
        self.say(f"Using the {self.now.identity.sampler} sampler, because {self.now.choice}.")

    def _scout(self) -> None:
        """Settle what is watched. These draws are not kept."""
        self.now = replace(
            self.now, states=self.job.sampler.pooled(evenly_thinned(self.now.states))
        )
        outcomes, cells = self._round(segments.scout), None
        if len(gathered := [each.summaries for each in outcomes.values() if each.summaries]) == len(
            outcomes
        ):
            summaries = Summaries(np.sum([each.sums for each in gathered], axis=0))
            cells = liveliest_cells(summaries.moments(segments.SCOUTING_DRAWS * len(gathered))[1])
        self._commit(outcomes, "warmup", is_scouted=True, cells=cells)

    def _reason_to_stop(self) -> str:
        limits, draws = self.limits, self.now.extent.draws
        if draws >= self.now.judge_at:
            verdict = self.verdict(is_final=False, may_prove=limits.ends_on_convergence)
            self._shown = {k: e for k, e in verdict.diagnoses.items() if k not in verdict.constant}
            self._waits_for_agents = bool(verdict.disagreement)
            if verdict.converged and limits.ends_on_convergence:
                return (
                    "stuck" if self.beyond_reach() or is_cut_off(self.now.states) else "converged"
                )
            if not (limits.draws or limits.seconds) and self.judge.is_hopeless(draws, verdict):
                return "stuck"
            self.now = replace(self.now, judge_at=self.judge.next_look(draws, verdict))
        if limits.draws and draws >= limits.draws:
            return "draws"
        return "seconds" if draws >= _FEWEST_DRAWS and self._pace.is_over else ""

    def _sample(self) -> None:
        now, first = self.now, self.now.extent.draws
        self._show_draws()
        end = first + self._pace.draws if first >= _FEWEST_DRAWS else _FEWEST_DRAWS
        end = min(end, now.judge_at, self.limits.draws or end)
        outcomes = self._round(segments.sample, draws=range(first, end))
        summaries = now.summaries
        for outcome in outcomes.values():
            assert outcome.summaries
            summaries = summaries.joined(outcome.summaries, self.job.strides(end))
        values = np.stack([each.values for each in outcomes.values()], axis=1)
        extent = self.judge.file.append(now.extent, values)
        self._compare_with_python([each.point for each in outcomes.values() if each.point])
        self._commit(outcomes, "sampling", summaries=summaries, extent=extent)

    def _compare_with_python(self, points: Sequence[Point]) -> None:
        """Where one chain stands, after rounds 1, 2, 4 and so on."""
        problem, self._rounds = self.job.problem, self._rounds + 1
        if problem.authority and points and self._rounds.bit_count() == 1:
            theta, trajectory = points[self._rounds.bit_length() % len(points)]
            test = partial(problem.authority.along, theta, from_nonzeros(problem, trajectory))
            self.warnings += self.in_time(test, "to test the trace on the last draws") or []

    def _show_draws(self) -> None:
        draws, began = self.now.extent.draws, monotonic()
        if self._progress.quiet or draws <= _FEWEST_DRAWS:
            return
        if began >= self._next_diagnosis:
            self._shown = self.judge.rough_diagnoses(draws)
            self._next_diagnosis = monotonic() + max(2.0, 50 * (monotonic() - began))
        of = f" of {self.limits.draws:,}" if self.limits.draws else ""
        detail = f"{draws:,}{of} draws a chain"
        detail += ", until the chains agree about the agents" * self._waits_for_agents
        self._progress.show("Sampling", detail, self._shown, self.limits.target_ess)

    def _round(
        self, work: Callable[..., None], chains: Sequence[int] = (), **details: Any
    ) -> dict[int, SegmentResult]:
        """A segment of each of `chains`, or of all."""
        self._signals.check()
        now, chains = self.now, chains or range(self.job.chains)
        details |= {"earlier": now.extent.draws, "cells": now.cells}
        tasks = [
            Segment(work, each, now.states[each], now.points[each], **details) for each in chains
        ]
        # Under a limit they go in waves, since segments in a queue could each use the time left.
        size = self._workers.count if self.limits.seconds else len(tasks)
        waves = (tasks[first : first + size] for first in range(0, len(tasks), size))
        outcomes = [outcome for wave in waves for outcome in self._wave(wave)]
        self._pace.note(outcomes, self._workers.count)
        return dict(zip(chains, outcomes, strict=True))

    def _wave(self, tasks: Sequence[Segment]) -> list[SegmentResult]:
        began, most = monotonic(), self._pace.most_seconds(self.now.extent.draws > 0)
        tasks = [each._replace(most_seconds=most) for each in tasks]
        try:
            outcomes = self._workers.map(segments.run_segment, self.job, tasks)
        except OvertimeError as error:
            self._note_time(*error.args)
            raise
        self._pace.excuse(min(sum(each.compiling for each in outcomes), monotonic() - began))
        slowest = max(outcomes, key=lambda each: each.working)
        self._note_time(slowest.doing, slowest.spent)
        return outcomes

    def _note_time(self, doing: str, spent: Mapping[str, float]) -> None:
        self._doing = doing
        self._spent |= {name: self._spent.get(name, 0.0) + each for name, each in spent.items()}

    def _commit(self, outcomes: dict[int, SegmentResult], stage: str, **changes: Any) -> None:
        now, since, self._since = self.now, self._since, monotonic()
        states, phases, warnings = list(now.states), list(now.phases), list(now.warnings)
        points = list(now.points)
        for chain, each in outcomes.items():
            if each.point and (stage == "sampling" or not now.extent.draws):
                points[chain] = each.point
            states[chain], phases[chain], warnings[chain] = each.state, each.phase, each.warnings
        seconds = now.seconds | {stage: now.seconds[stage] + self._since - since}
        changes |= {"states": states, "points": points, "phases": phases, "warnings": warnings}
        self.now = replace(now, seconds=seconds, **changes)
        if self._pace.should_save:
            self.save()
