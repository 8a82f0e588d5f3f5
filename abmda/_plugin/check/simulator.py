"""The check that a simulator's seeds fix its states, over all its steps and across the priors."""

import numpy as np

from abmda._errors import InputError
from abmda._plugin.check.subject import CheckError, Subject


def check_simulator(subject: Subject) -> str:
    """Each simulation was run alone. Now they are run in turns, with every state needed twice."""
    problem, runner = subject.problem, subject.problem.simulator
    assert runner
    try:
        alone = subject.simulations
        values = runner.values(problem.reported(np.array([each.theta for each in alone])))
        seeds = np.array([runner.seeds(each.trajectory) for each in alone])
        rows, ensemble = np.arange(len(alone)), runner.ensemble()
        for t in range(problem.steps + 1):
            # To replay at every step would take too long, so a few steps are branched.
            twice = np.tile(rows, 1 + (t.bit_count() == 1))
            found = runner.advance(
                ensemble, t, twice if t else rows * 0 - 1, values[twice], seeds[twice]
            )
            runner.check_repeats(found, np.array([alone[i].occupancy[t] for i in twice]), t)
    except InputError as error:
        raise CheckError(str(error)) from None
    parting = "copies part" if runner.copies_part else "the steps seem to draw no random numbers"
    return f"in {len(alone)} simulations, and {parting}"
