"""Where an agent's probabilities are: a *row* of the tables, worked out when it is first needed.

A row belongs to a program and the counts that it reads. If the program reads traits too, that row
holds π *averaged* over some examples of them. It guides the proposals, and weighs an agent whose
values are not known. An agent's exact π is remembered in a further row, found by hashing.
"""

import math

from abmda._jit import inline_kernel, kernel
from abmda._jit.unchecked import checked
from abmda._problem.heredity import run_agent
from abmda._problem.tables import fill_row
from abmda._samplers.lineage.cells import program_of
from abmda._samplers.lineage.records import EXAMPLES, NONE, REMEMBERED, Forest
from abmda._samplers.lineage.variants import with_traits_in_place_of

_DOUBT = 0.02  # of an averaged π, spread over the possible actions, since the examples are few
_STIR, _FINE, _KEYS = 1_327_217_885, 1_048_573.0, 2**31  # the first is _KEYS over the golden ratio


@inline_kernel
def row_of(f: Forest, t: int, state: int, newcomers: int) -> int:
    """Where an agent's probabilities start in the tables, were there `newcomers` more like it."""
    row = _row_number(f, t, state, newcomers)
    if not f.tables.known[row]:
        _work_out_row(f, t, state, newcomers, row)
    return row * f.layout.action_count


@inline_kernel
def _row_number(f: Forest, t: int, state: int, newcomers: int) -> int:
    layout, program = f.layout, program_of(f, t, state)
    first, row = layout.states[state].first_slot, layout.first_row[program] + 0
    for i in range(layout.states[state + 1].first_slot - first):
        slot = layout.slots[first + i]
        form = layout.inputs[program * layout.slot_count + min(i, layout.slot_count - 1)]
        count = f.features[t * layout.feature_count + slot.feature].value
        count = min(count + newcomers * slot.own_weight, form.cap)
        if count >= form.width:
            return layout.row_count  # scratch, which is never known
        row += count * form.stride
    return row


@inline_kernel
def _put_counts(f: Forest, t: int, state: int, newcomers: int) -> None:
    layout = f.layout
    first = layout.states[state].first_slot
    for i in range(layout.states[state + 1].first_slot - first):
        slot = layout.slots[first + i]
        count = f.features[t * layout.feature_count + slot.feature].value
        f.tables.inputs[i] = count + newcomers * slot.own_weight


@inline_kernel
def _soften(f: Forest, program: int, row: int) -> None:
    actions = f.layout.action_count
    for action in range(actions):
        probability = f.probability[row * actions + action]
        soft = f.tuning.delta * f.layout.possible[program * actions + action]
        f.soft_probability[row * actions + action] = probability if probability > 0 else soft


@kernel
def _fill_row(f: Forest, t: int, state: int, newcomers: int, row: int) -> None:
    program = program_of(f, t, state)
    _put_counts(f, t, state, newcomers)
    fill_row(checked(f.layout.tape), checked(f.tables), program, state, row)
    _soften(f, program, row)


@with_traits_in_place_of(_fill_row)
def _work_out_row(f: Forest, t: int, state: int, newcomers: int, row: int) -> None:
    traits, program, actions = f.traits, program_of(f, t, state), f.layout.action_count
    if not traits.reads_any[program]:
        _fill_row(f, t, state, newcomers, row)
        return
    _put_counts(f, t, state, newcomers)
    for action in range(actions):
        possible = f.layout.possible[program * actions + action]
        f.probability[row * actions + action] = possible * _DOUBT / actions
    for example in range(program * EXAMPLES, (program + 1) * EXAMPLES):
        for k in range(traits.size):
            f.tables.inputs[traits.first_input + k] = traits.examples[example * traits.size + k]
        _run(f, program)
        for action in range(actions):
            share = f.tables.outputs[action] * (1 - _DOUBT) / EXAMPLES
            f.probability[row * actions + action] += share
    _finish(f, program, row)
    f.tables.known[row] = row < f.layout.row_count


@kernel
def _run(f: Forest, program: int) -> bool:
    return run_agent(checked(f.layout.tape), checked(f.tables), checked(f.traits.reads), program)


@kernel
def _finish(f: Forest, program: int, row: int) -> None:
    """Few of the logarithms are ever needed, so `weigh_node` takes them."""
    for i in range(row * f.layout.action_count, (row + 1) * f.layout.action_count):
        f.log_probability[i] = math.nan
    _soften(f, program, row)


@inline_kernel
def _row_of_any_agent(f: Forest, holder: int, t: int, state: int) -> int:
    return row_of(f, t, state, 0)


@with_traits_in_place_of(_row_of_any_agent)
def own_row(f: Forest, holder: int, t: int, state: int) -> int:
    """As `row_of`, for the agent whose traits the `holder` has. It lasts until the next call."""
    traits, program, count = f.traits, program_of(f, t, state), f.traits.size
    if not traits.reads_any[program]:
        return row_of(f, t, state, 0)
    shared = _row_number(f, t, state, 0)
    key = shared * _STIR & (_KEYS - 1)
    for k in range(count):
        own = traits.values[holder * (count + 1) + k] if traits.reads[program * count + k] else 0.0
        if math.isnan(own):
            return row_of(f, t, state, 0)
        f.tables.inputs[traits.first_input + k] = own
        key = ((key + int(min(abs(own), 1e12) * _FINE)) & (_KEYS - 1)) * _STIR & (_KEYS - 1)
    place = key // (_KEYS // REMEMBERED)
    is_known = traits.remembered_rows[place] == shared
    for k in range(count):
        is_known &= traits.remembered[place * count + k] == f.tables.inputs[traits.first_input + k]
    if not is_known:
        _remember(f, t, state, shared, place)
    return (f.layout.row_count + 2 + place) * f.layout.action_count


@inline_kernel
def _remember(f: Forest, t: int, state: int, shared: int, place: int) -> None:
    traits, program, row = f.traits, program_of(f, t, state), f.layout.row_count + 2 + place
    _put_counts(f, t, state, 0)
    is_valid = _run(f, program)
    for action in range(f.layout.action_count):
        f.probability[row * f.layout.action_count + action] = f.tables.outputs[action]
    _finish(f, program, row)
    traits.remembered_rows[place] = shared if is_valid and shared < f.layout.row_count else NONE
    for k in range(traits.size):
        traits.remembered[place * traits.size + k] = f.tables.inputs[traits.first_input + k]
    if not is_valid:
        traits.now.suspect = t * f.layout.state_count + state
        for i in range(traits.first_input + traits.size):
            traits.suspect[i] = f.tables.inputs[i]
