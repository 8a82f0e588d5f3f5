"""The filter: simulate each stage, weigh by its readings, and resample when few particles count."""

import math

import numpy as np

from abmda._jit import Flags, Floats, Ints, allocating_kernel, kernel
from abmda._problem.arrays import Trajectory
from abmda._problem.faults import Fault
from abmda._problem.problem import Problem
from abmda._problem.tables import set_theta
from abmda._samplers.invalid import REAL_CHANCE, InvalidProbabilities
from abmda._samplers.particle.counts.arrivals import take_arrivals
from abmda._samplers.particle.counts.draws import stage_key, take_columns, uniform_at
from abmda._samplers.particle.counts.effects import check_effects, inherit_effects
from abmda._samplers.particle.counts.plan import plan_of
from abmda._samplers.particle.counts.rows import (
    Rows,
    add_row,
    bytes_a_particle,
    new_rows,
)
from abmda._samplers.particle.counts.scores import score_readings
from abmda._samplers.particle.counts.steps import take_step
from abmda._samplers.particle.filter import (
    MEMORY,
    RESAMPLE_BELOW,
    FilterRun,
    normalise,
    resample,
    too_many,
)

_CALL_WORK, _WEIGHING_WORK = 40_000, 10  # of a run; of one particle at one time
_EFFECT_WORK = 30  # of one draw


class CountsFilter:
    """It sums out any local `effects`, so the θ that it takes is that of the other parameters."""

    particles_multiple = 32  # the width of the loops along a row

    def __init__(self, problem: Problem) -> None:
        self._problem, (self._plan, self.effects) = problem, plan_of(problem)
        self._theta = np.zeros(0)
        self.most_particles = max(MEMORY // bytes_a_particle(problem, self._plan), 2)
        self._rows = self._single = new_rows(problem, self._plan, 1)
        self._nothing = (
            np.zeros(0, np.int64),
            np.zeros((0, 0, 0), np.int32),
            np.zeros((0, 1), np.int32),
        )

    def estimate(
        self, theta: Floats, particles: int, seed: int, price: float = math.inf
    ) -> FilterRun:
        if len(self._rows.weights) != particles or self._rows is self._single:
            self._rows = new_rows(self._problem, self._plan, particles)
        rows = self._rows
        rows.now[0].seed, rows.now[0].price = seed, price
        self._theta = self.effects.whole(theta, 0.0)
        if len(rows.effects):
            self.effects.draw(self._theta, np.random.default_rng(seed), rows.effects)
        _run(rows, self._theta, *self._nothing)
        now = rows.now[0]
        work = int(now.work) + _EFFECT_WORK * rows.effects.size
        return FilterRun(float(now.log_evidence), work, rows.strain.copy())

    def drawn_effects(self) -> Floats:
        """Those of the particle whose `path` it gives."""
        rows, last = self._rows, self.effects.last
        # An effect that nothing reads takes any column's draw that its prior allows.
        columns = np.where(
            last < 0, np.isfinite(rows.effects).argmax(axis=1), ancestors(rows)[last]
        )
        return rows.effects[np.arange(len(last)), columns]

    def path(self) -> Trajectory:
        rows, single, path = self._rows, self._single, self._problem.empty_trajectory()
        single.now[0].seed = rows.now[0].seed
        single.effects[:, 0] = self.drawn_effects()
        _run(single, self._theta, ancestors(rows), path.events, path.injected.reshape(-1, 1))
        return path

    def warnings(self) -> list[str]:
        rows, invalid = self._rows, InvalidProbabilities(self._problem)
        if rows.dropped[Fault.INVALID] >= REAL_CHANCE:
            invalid.read(rows.witness, rows.witness_theta)
        return invalid.warnings() + too_many(rows.dropped[Fault.TOO_MANY])


def ancestors(rows: Rows) -> Ints:
    """[stage]: the column of the ancestor of the particle that was drawn at the end."""
    columns = np.zeros(len(rows.is_resampled), np.int64)
    _trace_back(rows.parents, rows.is_resampled, len(rows.dynamics.program) + 1, columns)
    return columns


@allocating_kernel
def _run(r: Rows, theta: Floats, columns: Ints, events: Ints, injected: Ints) -> None:
    """Given the `columns` of one line of ancestors, it weighs nothing, and fills in their path."""
    begin_run(r, theta)
    for stage in range(len(r.is_resampled)):
        begin_stage(r, stage)
        if len(columns):
            take_columns(r, columns[stage])
        check_effects(r)
        if r.now[0].t:
            take_step(r, events)
        take_arrivals(r, injected)
        if not len(columns):
            weigh(r)
            if r.now[0].log_evidence == -math.inf:
                return


@kernel
def begin_run(r: Rows, theta: Floats) -> None:
    now = r.now[0]
    set_theta(r.dynamics, r.kinds, r.tables, theta)
    take_columns(r, 0)
    now.log_evidence, now.tabulated_kind = 0.0, -1
    now.work = _CALL_WORK + len(r.tables.known) + r.tables.term.size / 2
    for feature in range(len(r.feature_range)):
        r.feature_range[feature, 0] = -1
    _fill(r.scratch.weight, math.nan)
    _fill(r.strain, 0.0)
    _fill(r.dropped, 0.0)
    for register in range(len(r.is_begun)):
        r.is_begun[register] = False
    for k in range(len(r.witness)):
        r.witness[k] = 0 if k else -1


@kernel
def begin_stage(r: Rows, stage: int) -> None:
    now = r.now[0]
    component, now.t = divmod(stage, len(r.dynamics.program) + 1)
    now.stage, now.first_state = stage, r.plan.state_start[component]
    now.states = r.plan.state_start[component + 1] - now.first_state
    now.side, now.has_dropped = 1 - now.side, 0
    for row in range(now.states):
        r.is_occupied[now.side, row] = False
    if now.t == 0:
        _even_out(r)


@kernel
def weigh(r: Rows) -> None:
    """Score the stage's readings, and resample if too few particles count.

    At a component's last time it draws just one particle, as the first of the stage's `parents`.
    """
    now, plan, is_last = r.now[0], r.plan, r.now[0].t == len(r.dynamics.program)
    score_readings(r)
    due = plan.due.item[plan.due.start[now.stage] : plan.due.start[now.stage + 1]]
    r.is_resampled[now.stage] = False
    if not (len(due) or now.has_dropped or is_last):
        return
    gain, effective = normalise(r.log_weights, r.weights)
    now.log_evidence += gain
    now.work += _WEIGHING_WORK * len(r.weights)
    if gain == -math.inf:
        _blame(r, due)
        return
    for factor in due:
        r.strain[factor] = max(1 / effective - 1 / now.effective, 0.0) / len(due)
    now.effective = effective
    if is_last or effective < RESAMPLE_BELOW * len(r.weights):
        parents = r.parents[now.stage, : 1 if is_last else len(r.weights)]
        resample(r.weights, uniform_at(stage_key(r, -1), 0), parents)
        r.is_resampled[now.stage] = True
        if not is_last:
            _inherit(r, parents)
            inherit_effects(r, parents)
            _even_out(r)


@kernel
def _fill(row: Floats, value: float) -> None:
    for i in range(len(row)):
        row[i] = value


@kernel
def _even_out(r: Rows) -> None:
    _fill(r.log_weights, 0.0)
    r.now[0].effective = len(r.log_weights)


@kernel
def _blame(r: Rows, due: Ints) -> None:
    """No particle is left. Unless one of the readings did that alone, they share the blame."""
    for factor in due:
        if r.strain[factor] == math.inf:
            return
    for factor in due[: 0 if r.now[0].has_dropped else len(due)]:
        r.strain[factor] = math.inf


@kernel
def _inherit(r: Rows, parents: Ints) -> None:
    """Give each particle its parent's counts and totals."""
    now = r.now[0]
    for row in range(now.states):
        r.is_occupied[1 - now.side, row] = r.is_occupied[now.side, row]
        if r.is_occupied[now.side, row]:
            _gather(r.counts[now.side, row], parents, r.counts[1 - now.side, row])
            now.work += 3 * r.row_work
    now.side = 1 - now.side
    for register in range(len(r.is_begun)):
        if r.is_begun[register]:
            _gather(r.totals[register], parents, r.scratch.spare)
            add_row(r.totals[register], False, r.scratch.spare)
            now.work += 5 * r.row_work


@kernel
def _gather(source: Ints, parents: Ints, target: Ints) -> None:
    for i in range(len(target)):
        target[i] = source[np.uint32(parents[i])]


@kernel
def _trace_back(parents: Ints, is_resampled: Flags, times: int, columns: Ints) -> None:
    """The column, at each stage, of the ancestor of the particle that was drawn at the end."""
    column = 0
    for stage in range(len(columns) - 1, -1, -1):
        if is_resampled[stage]:
            column = parents[stage, 0 if stage % times == times - 1 else column]
        columns[stage] = column
