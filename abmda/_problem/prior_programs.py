"""Tracing the priors that depend on other parameters."""

import math
from collections.abc import Callable
from graphlib import TopologicalSorter
from typing import Any, NamedTuple

import numpy as np

from abmda._errors import InputError
from abmda._model.dependent import Dependent, FunctionPrior
from abmda._model.distributions import Continuous, SciPyPrior
from abmda._model.model import Namespace
from abmda._model.truncated import Truncated
from abmda._problem.assembler import Assembler
from abmda._problem.edges import log_prob_with_edges, on_natural_scale
from abmda._problem.hierarchy import NO_HIERARCHY, Hierarchy
from abmda._tracing.expression import NEVER, Node, variable
from abmda._tracing.instructions import Op
from abmda._tracing.paths import Outputs, Path, explore, refuse_draws, with_values
from abmda._tracing.programs import variables
from abmda._tracing.purity import Watch
from abmda._tracing.region import Domain, Region
from abmda._tracing.sandbox import either_way, traced
from abmda._tracing.symbol import Symbol, node_of

_VALUE = variable(Op.INPUT, 0)


class TracedPrior(NamedTuple):
    paths: list[Path]
    parents: tuple[int, ...]
    bounds: tuple[float, float]
    natural: tuple[float, float]


def trace_prior(
    function: Dependent, index: int, p: Namespace, domain: Callable[[Node], Domain], subject: str
) -> TracedPrior:
    """The prior of θ[index]. `p` holds symbols."""
    root = Region(lambda node: Domain() if node is _VALUE else domain(node))
    watch = Watch([function]) if isinstance(function, FunctionPrior) else None
    scales: set[tuple[float, float]] = set()

    def score() -> tuple[Any, ...]:
        prior = function(p)
        if isinstance(prior, SciPyPrior):
            raise InputError("a SciPy distribution cannot take parameters: use one of abmda's")
        family: Any = prior.prior if isinstance(prior, Truncated) else prior
        is_known = isinstance(family, Continuous)
        scales.add(family._bounds if is_known else (-math.inf, math.inf))
        log_density = log_prob_with_edges(prior, Symbol(_VALUE))
        return log_density, *(family._place() if is_known else (0.0, 1.0, 1.0))

    def call() -> Outputs:
        nodes = list(map(node_of, watch.call(score) if watch else score()))
        refuse_draws(nodes)
        return tuple(enumerate(nodes))

    def work() -> list[Path]:
        return watch.over(lambda: explore(call, root)) if watch else explore(call, root)

    paths = either_way(lambda literal: traced(work, lambda: subject, literal))
    spans = [x.region.span(_VALUE) for x in paths if not x.fault and x.outputs[0][1] is not NEVER]
    if not spans:
        cause = next((path.fault for path in paths if path.fault), "it is zero everywhere")
        raise InputError(f"{subject}: {cause}")
    own = {_VALUE: variable(Op.PARAMETER, index)}
    return TracedPrior(
        [with_values(path, own) for path in paths],
        tuple(sorted(variables(paths, Op.PARAMETER))),
        (min(low for low, _ in spans), max(high for _, high in spans)),
        scales.pop() if len(scales) == 1 else (-math.inf, math.inf),
    )


def assemble(priors: dict[int, TracedPrior]) -> Hierarchy:
    """Raises graphlib's CycleError if some parameters are their own ancestors."""
    graph = TopologicalSorter({index: each.parents for index, each in priors.items()})
    order = [index for index in graph.static_order() if index in priors]
    if not order:
        return NO_HIERARCHY
    assembler = Assembler()
    for index in order:
        assembler.add_term(priors[index].paths)
    natural = np.array([priors[index].natural for index in order], float)
    edges = np.array([on_natural_scale(*bounds) for bounds in natural.tolist()])
    return Hierarchy(assembler.tape(NO_HIERARCHY.tape.weights, []), np.array(order), natural, edges)
