"""The draws of a posterior from which a forecast starts."""

from collections.abc import Container, Mapping
from typing import Any

import numpy as np
from scipy import sparse

from abmda._errors import InputError
from abmda._jit import Floats
from abmda._model.vectors import Element, declared_name
from abmda._problem.priors import conditionals, priors_of
from abmda._problem.problem import Problem
from abmda._results.groups import over_states
from abmda._results.past import state_at
from abmda._results.result import Result
from abmda._results.text import listed
from abmda._sequential.methods.interface import Draws, each_list
from abmda._sequential.more_labels import draw_new_elements
from abmda._sequential.scenario import has_room_for

_FEW_PASTS = 50
_MORE_PASTS = "To keep more, give abmda.run trajectories=500"


def first_draws(
    problem: Problem,
    result: Result,
    start: int,
    size: int,
    longer: Container[str],
    rng: np.random.Generator,
    notes: list[str],
    doubts: list[str],
) -> Draws:
    """`size` joint draws of θ and the agents at the time `start`. It adds to the last two.

    Along the `longer` dimensions, vectors have more labels than the posterior knows.
    """
    ends = result._groups["end_state"]
    occupancy, stored = ends["occupancy"], ends.get("agents_at_end")
    expected = over_states(problem.axes, [], np.zeros(problem.states))
    same = occupancy.dims[1:] == expected.dims and all(
        occupancy[axis].values.tolist() == expected[axis].values.tolist() for axis in expected.dims
    )
    if not same:
        raise InputError("the study's model has other axes or labels than the posterior's")
    if list(problem.axes.traits) != ([] if stored is None else stored.attrs["traits"].split()):
        raise InputError("the study's model has other traits than the posterior's")
    if bool(problem.simulator) != ("seeds_" in ends):
        raise InputError("of the study's model and the posterior's, only one is a simulator")
    known = ends["parameter"].values.tolist()
    names, fitted = [each.name for each in problem.parameters], set(map(_vector_of, known))
    new = {x for x in names if isinstance(x, Element) and x.layout.dimension in longer}
    new = {x for x in new if x.layout.name in fitted}
    if missing := [name for name in names if name not in known and name not in new]:
        raise InputError(
            f"the posterior has no draws of {listed(missing)}: give it a number in the study. A "
            "scenario can give it a law"
        )

    theta, agents = ends["theta"].values, None if stored is None else stored.values
    counts = occupancy.values.reshape(len(theta), -1)
    if start < (last := int(result._groups["over_time"]["t"][-1])):
        theta, counts, agents = state_at(_past_of(result), problem.states, start)
        ends = _past_of(result)
        notes.append(
            f"It starts from {len(theta):,} draws of the posterior at t = {start}, which has seen "
            f"the readings up to t = {last}. What followed is simulated again, in the baseline too."
        )
        if len(theta) < _FEW_PASTS:
            doubts.append(f"The run kept only {len(theta)} draws of its past. {_MORE_PASTS}.")
    if agents is not None and not has_room_for(problem, np.vstack(list(agents))):
        raise InputError("the posterior's traits have values that the study's model never gives")

    chosen = np.resize(rng.permutation(len(theta)), size)
    columns = [known.index(name) if name in known else -1 for name in names]
    theta = np.column_stack([theta, np.full(len(theta), np.nan)])[chosen][:, columns]
    theta = np.ascontiguousarray(_as_given(problem, result._about, theta, rng, notes, doubts))
    draw_new_elements(problem, theta, rng)
    return Draws(
        theta,
        sparse.csr_array(counts)[chosen],
        np.zeros((size, len(problem.statistic_names)), np.int64),
        None if agents is None else each_list(x[~np.isnan(x[:, 0])] for x in agents)[chosen],
        ends["seeds_"].values[chosen, : start + 1] if problem.simulator else None,
    )


def _vector_of(name: str) -> str:
    return name.partition("[")[0]


def _past_of(result: Result) -> Any:
    if "past" in result._groups:
        return result._groups["past"]
    if result._about["command"] == "filter":
        raise InputError(
            "a filter keeps draws of its last time only. To start earlier, fit the study with "
            "abmda run, or stop a filter at that time"
        )
    raise InputError(
        "this result has draws of its last time only, since the study is very large or an earlier "
        f"release ran it. Run it again. {_MORE_PASTS}"
    )


def _as_given(
    problem: Problem,
    about: Mapping[str, Any],
    theta: Floats,
    rng: np.random.Generator,
    notes: list[str],
    doubts: list[str],
) -> Floats:
    """θ, with fresh draws of each parameter whose prior is not the one that was fitted."""
    fixed, priors = (about["problem"][key] for key in ("fixed_parameters", "priors"))
    names = [each.name for each in problem.parameters]
    moved = [name for name, value in problem.fixed_parameters.items() if fixed.get(name) != value]
    if moved:
        notes.append(f"The study gives other values than the posterior had to {listed(moved)}.")

    def law(described: str) -> str:
        """A function is described at an example that depends on which parameters are free."""
        return described if names == list(priors) else described.partition(", which at ")[0]

    fitted = [each for each in problem.parameters if each.name in priors]
    redrawn = [x.name for x in fitted if law(x.prior.describe()) != law(priors[x.name])]
    kept = [i for i, name in enumerate(names) if name in priors and name not in redrawn]
    for i, prior in conditionals(problem.parameters):
        parents = [x for x in (*moved, *redrawn) if x in prior.free or x in prior.fixed]
        if parents and i in kept:
            doubt = (
                f"The change to {listed(parents)} does not reach {declared_name(names[i])}, "
                "which keeps its posterior draws although its prior reads that."
            )
            doubts += [doubt] * (doubt not in doubts)
    if not redrawn:
        return theta
    doubts.append(
        f"The study has another prior for {listed(redrawn)} than was fitted. The forecast draws "
        "from that law afresh, and drops what the readings said of it."
    )
    return np.array([priors_of(problem).draw(rng, {i: row[i] for i in kept}) for row in theta])
