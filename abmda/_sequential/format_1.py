"""Saved filters of format 1, as ones of the present format.

Their digests of the model, and their tallies of the fixed past, followed the numbering of the
compiled programs, so are of no use. Their other digests can be computed again.
"""

import numpy as np

from abmda._errors import InputError
from abmda._jit import Floats
from abmda._problem.problem import Problem
from abmda._problem.ragged import mixed
from abmda._running.storage.archive import Stored
from abmda._running.storage.signature import (
    PARAMETERS,
    Keys,
    RowSignatures,
    Signature,
    digest,
    parameters_digest,
    probe_theta,
    selectors_and_readings,
    term_values,
    told_apart,
)
from abmda._samplers.states import nested
from abmda._sequential.rows.account import Account, check_none_gone
from abmda._sequential.windows.timeline import Timeline

_UNCHECKED = (
    "The times up to t = {now} are from a saved filter of format 1, which says too little to prove "
    "that the model's timestep and effect are the same. Its size, the parameters, the injections, "
    "the rows and the statistics are. If you have changed the model since, start again."
)


def upgraded(saved: Stored, timeline: Timeline) -> Stored:
    """Raises InputError if anything that can be checked shows the study to have changed."""
    facts, arrays, problem = saved.facts, saved.arrays, timeline.problem
    position, digests = facts["position"], facts["digests"]
    now = position["now"]
    if parameters_digest(problem) != digests[PARAMETERS]:
        raise changed_past(saved, PARAMETERS)
    if arrays["history.filtered"].shape[2] != problem.states:
        raise changed_past(saved, "the model")
    kinds = _kind_keys(problem, np.array(facts["probe"], float))
    injections, statistics = timeline.injections(-1, now), timeline.statistics(-1, now)
    parts = {
        "fermionic": (problem.fermionic,),
        "the injections": (*injections.sums[:3], kinds[injections.term_kind]),
        "the statistics": (problem.statistic_names, *statistics[:3]),
    }
    for name, values in parts.items():
        if digest(*values) != digests[name]:
            raise changed_past(saved, name)

    keys = told_apart(
        mixed(*selectors_and_readings(problem), kinds[problem.observations.term_kind])
    )
    check_none_gone(arrays["rows.taken_at"][~np.isin(arrays["rows.taken"], keys)])
    taken, late = (np.flatnonzero(np.isin(keys, arrays[k])) for k in ("rows.taken", "rows.late"))
    probe = probe_theta(problem)
    account = Account.of(RowSignatures.of(problem, probe), timeline, taken, late)
    arrays = {name: each for name, each in arrays.items() if not name.startswith("rows.")}
    facts = facts | {
        "signature": Signature.of(problem, probe, may_grow=True).facts(),
        "release": "",
        "position": position | {"warnings": [_UNCHECKED.format(now=now), *position["warnings"]]},
    }
    return saved._replace(facts=facts, arrays=arrays | nested("rows", account._asdict()))


def changed_past(saved: Stored, what: str) -> InputError:
    return InputError(
        f"the filter saved in {saved.path} cannot go on after a change in {what}, for it has "
        f"assimilated the times up to t = {saved.facts['position']['now']}. Put that back, or "
        "start again"
    )


def _kind_keys(problem: Problem, probe: Floats) -> Keys:
    _, values = term_values(problem, probe, slack=0)
    return mixed(*(values.round(9).astype(np.float32) + np.float32(0)).view(np.uint32).T)
