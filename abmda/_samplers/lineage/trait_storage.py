"""What a forest holds for its traits: making it, enlarging it, listing it, and its guides."""

from typing import Any

import numpy as np

from abmda._errors import InputError
from abmda._jit import Floats
from abmda._problem.agents import draw_values, follow_agents
from abmda._problem.arrays import Tables
from abmda._problem.injecting import draw_injections
from abmda._problem.problem import Problem
from abmda._problem.sums import starts
from abmda._problem.traits import ACTION, CELL, PARENT, SEAT, Agents, Law
from abmda._samplers.lineage import records
from abmda._samplers.lineage.records import EXAMPLES, NONE, REMEMBERED, ROOT, Forest, ForestTraits
from abmda._samplers.lineage.starts import edges_of, has_a_bin_for_each_value, weigh_bins

_DRAWS = 256  # for the bins of a law
_MOST_SIMULATED = 100_000


def with_remembered_rows(tables: Tables) -> Tables:
    more = ((0, REMEMBERED), (0, 0))
    return tables._replace(
        probability=np.pad(tables.probability, more),
        log_probability=np.pad(tables.log_probability, more),
    )


def new_traits(problem: Problem, inputs: int) -> ForestTraits:
    """With no room for nodes yet, and no guides."""
    traits, dynamics = problem.traits, problem.dynamics
    assert traits
    laws = records.LawRecord.many(len(traits.laws) + 1)
    laws[:-1][["program", "is_whole", "value"]] = [
        (each.program, each.is_whole, each.low) for each in traits.laws
    ]
    return ForestTraits(
        size=traits.size,
        first_input=inputs - traits.size,
        reads=traits.heredity.reads,
        reads_any=np.asarray(traits.heredity.reads.any(axis=1)),
        rules=traits.heredity.rule.ravel(),
        shortcuts=traits.shortcuts.ravel(),
        law_of=traits.law_of.ravel(),
        laws=laws,
        bins=records.BinRecord.many(0),
        examples=np.zeros(len(dynamics.possible) * EXAMPLES * traits.size),
        remembered_rows=np.full(REMEMBERED, NONE, np.int32),
        remembered=np.zeros(REMEMBERED * traits.size),
        now=records.TraitsNowRecord.one(),
        vacancies=np.zeros(np.diff(dynamics.result_start).max() + 1, np.int64),
        suspect=np.zeros(inputs),
        witness=np.full(1 + inputs, float(NONE)),
        **_holders(traits.size, 0, 0),
        **_listed(np.zeros((0, 4), np.int32), np.zeros(0)),
    )


def resized(traits: ForestTraits | None, capacity: int, entries: int) -> ForestTraits | None:
    """It keeps the values of the nodes."""
    if traits is None:
        return None
    larger = traits._replace(**_holders(traits.size, capacity, entries))
    kept = min(traits.first_entry, larger.first_entry) * (traits.size + 1)
    larger.values[:kept] = traits.values[:kept]
    return larger


def _holders(count: int, capacity: int, entries: int) -> dict[str, Any]:
    trail = 2 * (capacity + 1)  # an exchange may pass values down a line twice
    scratch = capacity + 1 + entries + trail
    return {
        "first_entry": capacity + 1,
        "first_trail": capacity + 1 + entries,
        "scratch": scratch,
        "spare": scratch + 1,
        "values": np.zeros((scratch + 2) * (count + 1)),
        "trail": np.zeros(trail, np.int32),
    }


def _listed(links: np.ndarray, values: np.ndarray) -> dict[str, Any]:
    return {"listed": len(links), "listed_links": links.ravel(), "listed_values": values.ravel()}


def with_listed(forest: Forest, agents: Agents | None) -> Forest:
    """For `fill_forest` to add. A root's seat becomes its site in the forest."""
    if forest.traits is None:
        return forest
    agents = agents or Agents(np.zeros((0, 4), np.int32), np.zeros(0))
    links = agents.links.copy()
    is_root = links[:, PARENT] < 0
    links[is_root, SEAT] = np.argsort(forest.sites["injection"])[links[is_root, SEAT]]
    links[is_root, PARENT] = ROOT
    return forest._replace(traits=forest.traits._replace(**_listed(links, agents.values)))


def list_agents(forest: Forest) -> Agents:
    """The agents of a forest that has no orphan, with their traits."""
    assert forest.traits
    nodes, count = forest.nodes[: forest.now.used].view(np.ndarray), forest.traits.size
    order = nodes["cell"].argsort(kind="stable")[len(nodes) - forest.now.nodes :]
    row = np.zeros(len(nodes), np.int32)
    row[order] = np.arange(len(order))
    held = forest.traits.values.reshape(-1, count + 1)[order]
    parent, links = nodes["parent"][order], np.empty((len(order), 4), np.int32)
    is_root = parent == ROOT
    held[is_root, count] = forest.sites["injection"][nodes["site"][order[is_root]]]
    links[:, CELL], links[:, ACTION] = nodes["cell"][order], nodes["action"][order]
    links[:, PARENT], links[:, SEAT] = np.where(is_root, -1, row[parent * ~is_root]), held[:, count]
    return Agents(links, held[:, :count].copy())


def forget_probabilities(forest: Forest) -> None:
    forest.tables.known.fill(False)
    if forest.traits:
        forest.traits.remembered_rows.fill(NONE)


def follow_theta(problem: Problem, forest: Forest) -> None:
    assert forest.traits and problem.traits
    forest.traits.remembered_rows.fill(NONE)
    if len(forest.traits.bins) and any(law.reads_parameters for law in problem.traits.laws):
        weigh_bins(problem.tape, forest.tables, forest.traits.laws, forest.traits.bins)


def with_guides(problem: Problem, forest: Forest, agents: Agents | None) -> Forest:
    """With the laws' bins for the forest's θ, and examples from `agents` or a simulation."""
    traits = forest.traits
    assert traits and problem.traits
    rng, laws = np.random.default_rng(forest.stream), problem.traits.laws
    examples = traits.examples.reshape(-1, EXAMPLES, traits.size)
    if agents is None or any(law.reads_parameters for law in laws):
        draws = [draw_values(problem, law, forest.tables.theta, _DRAWS, rng) for law in laws]
        traits = _with_bins(traits, laws, draws)
        weigh_bins(problem.tape, forest.tables, traits.laws, traits.bins)
    if agents is None:
        law = problem.traits.law_of[forest.layout.examples % problem.states]
        examples[:] = np.array(draws)[law, :EXAMPLES].transpose(0, 2, 1)
        agents = _simulated(problem, forest.tables.theta, rng)
    if agents:
        acts = (agents.links[:, ACTION] >= 0) & np.isfinite(agents.values).all(axis=1)
        chosen = rng.permutation(np.flatnonzero(acts))
        program = problem.dynamics.program.ravel()[agents.links[chosen, CELL]]
        examples[program, rng.integers(EXAMPLES, size=len(chosen))] = agents.values[chosen]
    forget_probabilities(forest)
    return forest._replace(traits=traits)


def _simulated(problem: Problem, theta: Floats, rng: np.random.Generator) -> Agents | None:
    """The agents of a simulation, as far as it gets."""
    tables, events = problem.tables(theta), problem.empty_trajectory().events
    try:
        injected = draw_injections(problem, tables, rng)
    except InputError:
        return None
    return follow_agents(problem, tables, injected, events, rng, False, _MOST_SIMULATED)[3]


def _with_bins(traits: ForestTraits, laws: tuple[Law, ...], draws: list[Any]) -> ForestTraits:
    edges = [edges_of(*each) for each in zip(laws, draws, strict=True)]
    bins = records.BinRecord.many(sum(map(len, edges)))
    bins["low"] = np.concatenate(edges)
    traits.laws["first_bin"] = starts(np.array([len(each) for each in edges]))
    spread = np.subtract(*np.percentile(draws, [90, 10], axis=1))
    traits.laws["step"][:-1] = spread * [not has_a_bin_for_each_value(law) for law in laws]
    return traits._replace(bins=bins)
