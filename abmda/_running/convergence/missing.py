"""Whether the chains could reach all of the posterior. More draws would not mend these faults."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from abmda._errors import BeyondFloatsError, InputError
from abmda._model.vectors import declared_name
from abmda._problem.edges import edges_between
from abmda._problem.limits import most_agents
from abmda._problem.priors import conditionals
from abmda._problem.problem import Parameter, Problem
from abmda._results.sample import Sketcher
from abmda._running.storage.summaries import Summaries
from abmda._samplers.interface import State
from abmda._samplers.survey import missed_region
from abmda._samplers.theta.scale import Scale

_PROBES, _CHILDREN_A_PROBE, _FEW_LOST = 200, 8, 0.01


def beyond_reach(
    sketcher: Sketcher, problem: Problem, states: Sequence[State], summaries: Summaries
) -> list[str]:
    """A warning for each sign that a part of the posterior is missing from the draws."""
    rows = summaries.sketches
    sketches = rows.dense(rows.width(sketcher.width), sketcher.most, float)
    found = [missed_region(problem, states)]
    if len(sketches) and not problem.simulator:
        found.append(_too_many_agents(problem, sketcher.over_time(sketches)[..., 0].max(axis=1)))
    if len(sketches):
        found += map(_past_the_floats, problem.parameters, sketches.T)
        found.append(_beside_lost_priors(problem, sketches[:, : len(problem.parameters)]))
    return [each for each in found if each]


def is_cut_off(states: Sequence[Mapping[str, np.ndarray]]) -> bool:
    """Does any chain know that its moves have failed somewhere? Its own warnings say how."""
    return any(each.get("is_cut_off", False) for each in states)


def _past_the_floats(parameter: Parameter, draws: np.ndarray) -> str:
    """Edges keep a prior's weight there, but one that reads other parameters needs a cdf for it."""
    edges = edges_between(parameter.low, parameter.high)
    if not (ends := [each.end for each in edges if np.any(each.is_beyond(draws))]):
        return ""
    return (
        f"the draws of {declared_name(parameter.name)} go as near to {ends[0]:g} as floating-point "
        "numbers can, so the posterior is cut off there. Give it a prior with less weight there, "
        "or give your own distribution the methods cdf and support"
    )


def _beside_lost_priors(problem: Problem, thetas: np.ndarray) -> str:
    """Does a short step from the draws lead where floats cannot hold some parameter's prior?"""
    rng, children = np.random.default_rng(0), conditionals(problem.parameters)
    if not children:
        return ""
    scale, lost = Scale(problem.parameters), Counter[tuple[str, str]]()
    free = scale.to_free(thetas[rng.integers(len(thetas), size=_PROBES)])
    for theta in scale.to_theta(free + (rng.permutation(free) - rng.permutation(free)) / 2):
        for k in rng.permutation(len(children))[:_CHILDREN_A_PROBE]:
            i, prior = children[k]
            try:
                prior.given(theta)
            except BeyondFloatsError as error:
                lost[declared_name(problem.parameters[i].name), str(error)] += 1
                break
            except (InputError, ArithmeticError, ValueError):
                pass  # the author's own limits are part of the prior
    if lost.total() <= _FEW_LOST * _PROBES:
        return ""
    (name, cause), _ = lost.most_common(1)[0]
    return (
        f"the posterior is cut off where floating-point numbers cannot hold the prior of {name}: "
        f"{cause}. Narrow the priors of the parameters that it reads"
    )


def _too_many_agents(problem: Problem, agents: np.ndarray) -> str:
    """Samplers refuse what cannot be counted, so draws that crowd up to that limit are cut off."""
    limit, most = most_agents(problem.dynamics), agents.max()
    if limit - most >= min(limit / 2, most - agents.min()):
        return ""
    return (
        f"the draws reach {most:,.0f} agents at one time, and no more than {limit:,} can be "
        "counted, so the posterior may be cut off there. Use fewer steps, or narrower priors"
    )
