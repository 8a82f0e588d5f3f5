"""The arrays that describe a posterior, as named tuples that kernels can take.

With T steps, S states and A actions, a *cell* is `t * S + state` for t = 0..T, and an *event* is
`cell * A + action` for t = 0..T-1. Ragged lists are stored as `x_start` and `x`: list i is
`x[x_start[i]:x_start[i + 1]]`.
"""

from typing import NamedTuple

import numpy as np

from abmda._jit import Flags, Floats, Ints

UNBOUNDED = 2**31 - 1  # stands for infinity among counts


class Trajectory(NamedTuple):
    # int32 [T, S, A]: how many agents in each state took each action. In the last columns, which
    # are of any methods of births, it is how many young were born into that state.
    events: Ints
    injected: Ints  # int32 [site]: how many arrived at each of `injections.sums.member`


class Weights(NamedTuple):
    """The weighted sums of a timestep's inputs, whose weights are formulas in data and θ.

    A formula is code on the tape that has a row of `data` as its inputs. It has no jumps, reads
    its constants from the first of all, and ends with ADD_OUTPUT and STOP. Its registers are
    none of any program's.
    """

    formula: Ints  # int32 [sum]: the first instruction
    start: Ints  # int64 [sum + 1]
    slot: Ints  # int32 [weight]: the input that it weighs. A sum may weigh one twice
    datum: Ints  # int32 [weight]
    data: Floats  # [datum, column]. Each formula has rows of its own, in one run and distinct


class Tape(NamedTuple):
    """Every traced program, as instructions for `tape.run_program`.

    Timesteps' programs that differ only in numbers have one entry, and constants of their own.
    """

    code: Ints  # int32 [instruction, 4]
    constants: Floats
    entry: Ints  # int32 [program]: its first instruction. Timesteps' programs come first
    first_constant: Ints  # int32 [program]. It is 0 for injections and observations
    weights: Weights
    registers: int
    checks: Ints  # int32: the programs whose probabilities must be valid for θ to be allowed


class Dynamics(NamedTuple):
    """The timestep and the action function. All integer arrays are int32.

    A *feature* is a sum of one time's occupancies with positive whole weights. A state's *slots*
    are the features that its timestep reads, in the order of its program's inputs.

    The tables of [program, slot] have a few columns only. The last stands for all later slots too.
    """

    program: Ints  # [T, S]
    possible: Flags  # [program, A]: can the action ever have non-zero probability?
    reads_parameters: Flags  # [program]: does it depend on a free parameter?
    result_start: Ints  # [S * A + 1]
    result: Ints  # the states that (state, action) leaves behind; one may come twice
    slot_start: Ints  # [S + 1]
    slot_feature: Ints
    most_slots: int  # of any state, and at least 1
    feature_start: Ints  # [F + 1]: the states that a feature sums
    feature_state: Ints
    feature_weight: Ints
    membership_start: Ints  # [S + 1]: the features that a state is summed in
    membership_feature: Ints
    membership_weight: Ints
    reader_start: Ints  # [F + 1]: the states whose timestep reads a feature
    reader: Ints
    feature_cap: Ints  # [F]: no reader tells this value from a larger one; or UNBOUNDED
    slot_cap: Ints  # [program, slot]: the same for one program's input
    # Probabilities are remembered in a table with one row for each program and capped input.
    first_row: Ints  # [program + 1]
    slot_width: Ints  # [program, slot]: a capped value from this up has no row
    slot_stride: Ints  # [program, slot]


class Births(NamedTuple):
    """The *broods*: all the young that one method of births leaves in one state, in one step.

    Their number is Poisson, and is the event (t, heir, column), whose result is the heir. That cell
    may be empty, since the parents may be elsewhere. All integer arrays are int32.
    """

    heir: Ints  # [brood]
    column: Ints  # [brood]
    # [T, brood]: a term whose inputs are the slots and then the number; or -1 if none are born.
    program: Ints
    reads_parameters: Flags  # [brood]
    parent_start: Ints  # [brood + 1]: the states that bear it at some time
    parent: Ints
    slot_start: Ints  # [brood + 1]
    slot_feature: Ints
    reader_start: Ints  # [F + 1]: the broods that read a feature
    reader: Ints

    def during(self, first: int, steps: int) -> "Births":
        """Of so many steps. None are born in any that the problem does not have."""
        program = self.program[first : first + steps]
        missing = (0, steps - len(program)), (0, 0)
        return self._replace(program=np.pad(program, missing, constant_values=-1))


class Sums(NamedTuple):
    """Sums over cells or over events."""

    member_start: Ints  # int64 [sum + 1]
    member: Ints  # int64, ascending within a sum
    of_events: Flags


class Kinds(NamedTuple):
    """The distinct functions `log P(n; θ)` of one count, that injections and observations share."""

    program: Ints  # int32 [kind]
    data: Floats  # [kind, column]: the program's inputs after n
    low: Ints  # int32 [kind]: the probability is zero outside low..high, whatever θ is
    high: Ints  # or UNBOUNDED. Inside, it may still be zero
    reads_parameters: Flags


class Factors(NamedTuple):
    """Factors of the posterior, each a product of *terms* in one sum n.

    An observation factor is one distinct selector, with a term for each row that repeats it.

    An injection factor has one term, the prior of the number n that arrive. Its members are
    *sites*: cells, into which each of the n falls, with equal chance unless `member_kind` gives
    one. Most have one site. Several factors may have a site in one cell, and their arrivals add up.
    """

    sums: Sums
    low: Ints  # int32 [factor]: the tightest of its terms' bounds; low > high is a contradiction
    high: Ints
    term_start: Ints  # int64 [factor + 1]
    term_kind: Ints  # int32 [term]
    term_entry: Ints  # int32 [term]: the entry that it came from, or -1
    term_row: Ints  # int64 [term]: and the row of that entry
    # int32 [site]: the kind whose term at k arrivals is k log(the site's chance), or -1 if the
    # factor's sites are equally likely. It is empty if no factor has chances.
    member_kind: Ints


class Tables(NamedTuple):
    """One value of θ, and the probabilities worked out for it so far. Each chain has its own."""

    theta: Floats
    probability: Floats  # [row, A]; the last two rows are scratch
    log_probability: Floats
    known: Flags  # [row]
    term: Floats  # [kind, n - low] for the first few n: the log probability, or NaN if not known
    invalid: Ints  # int64 [1]: the last state, or S + brood, that was not valid; or -1
    inputs: Floats
    registers: Floats
    outputs: Floats
