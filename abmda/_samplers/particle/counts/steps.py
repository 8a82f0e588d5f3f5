"""One step of all the particles: each state's agents are shared among their actions."""

from abmda._jit import Ints, kernel
from abmda._problem.faults import Fault
from abmda._samplers.particle.counts.births import take_births
from abmda._samplers.particle.counts.draws import draw_binomials, stage_key
from abmda._samplers.particle.counts.laws import find_laws
from abmda._samplers.particle.counts.rows import (
    Rows,
    add_agents,
    add_row,
    add_to_total,
    admit,
    drop,
    row_range,
)

_STATE_WORK = 25


@kernel
def take_step(r: Rows, events: Ints) -> None:
    """Fill one side of `counts` from the other. Unless `events` is empty, it gets particle 0's."""
    now, bound = r.now[0], 0
    states = r.plan.state[now.first_state : now.first_state + now.states]
    for row in range(len(states)):
        if r.is_occupied[1 - now.side, row]:
            most = r.scratch.most[row] = row_range(r.counts[1 - now.side, row])[1]
            r.is_occupied[1 - now.side, row], bound = most > 0, bound + most
            now.work += r.row_work
    now.is_large = bound * r.plan.most_results > r.most_agents or len(r.births.heir) > 0
    for i in range(len(r.scratch.agents) if now.is_large else 0):
        r.scratch.agents[i] = 0
    watched = r.plan.events.start[now.stage]
    for row in range(len(states)):
        if r.is_occupied[1 - now.side, row]:
            watched = _choose_actions(r, states[row], watched, events)
    take_births(r, events)
    now.work += 2 * len(states)


@kernel
def _choose_actions(r: Rows, state: int, watched: int, events: Ints) -> int:
    """A multinomial draw, as a binomial for each action among the agents who are left."""
    scratch, now, laws, row = r.scratch, r.now[0], find_laws(r, state), r.plan.row[state]
    possible = r.dynamics.possible[r.dynamics.program[now.t - 1, state]]
    left, last, spare = r.counts[1 - now.side, row], len(possible) - 1, 0
    while last > 0 and not possible[last]:
        last -= 1
    if now.is_large:  # `admit` may change the row, which other states have yet to read
        add_row(scratch.left[1], False, left)
        left = scratch.left[1]
    for action in range(last):
        chances = scratch.share[action, :laws]
        if possible[action] and (laws > 1 or chances[0] > 0):
            key = stage_key(r, state * len(possible) + action)
            draw_binomials(r, key, left, scratch.most[row], chances, scratch.left[spare])
            left, spare = scratch.left[spare], 1 - spare
            watched = _act(r, state, action, scratch.taken, watched, events)
    now.work += _STATE_WORK
    return _act(r, state, last, left, watched, events)


@kernel
def _act(r: Rows, state: int, action: int, taken: Ints, watched: int, events: Ints) -> int:
    """Carry out one action. `watched` is how far the stage's observed events have been passed."""
    dynamics, observed, now = r.dynamics, r.plan.events, r.now[0]
    event = state * dynamics.possible.shape[1] + action
    results = dynamics.result[dynamics.result_start[event] : dynamics.result_start[event + 1]]
    admit(r, taken, len(results))
    for i in range(len(taken) if r.is_fermionic else 0):
        if taken[i] > 1:
            drop(r, i, Fault.NOT_FERMIONIC.value)
    for result in results:
        add_agents(r, result + 0, taken)
    while watched < observed.start[now.stage + 1] and observed.item[watched] <= event:
        if observed.item[watched] == event:
            add_to_total(r, r.plan.sum_register[observed.factor[watched]], taken)
        watched += 1
    if len(events):
        events[now.t - 1, state, action] = taken[0]
    return watched
