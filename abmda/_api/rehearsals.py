"""Tiny studies that call the kernels of every sampler, so that running them fills the cache."""

import math
import warnings
from collections.abc import Callable
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from abmda._api.filter import Filter
from abmda._api.forecast import forecast
from abmda._api.run import run
from abmda._inputs.declarations import Inject, Observe
from abmda._inputs.study import Study
from abmda._model.distributions import Beta, Gamma, HalfNormal, LogNormal, Uniform
from abmda._model.model import Model
from abmda._model.traits import Trait
from abmda._model.vector_priors import ForEach
from abmda._polyhedron.start import find_start

_SITES = 5  # too many states to be summed over as one component


class _Sites(Model):
    """Agents keep to their sites, and fall ill at a rate that `exposure` makes of the ill."""

    actions = ("stay", "sicken")

    def __init__(self, exposure: Callable[[Any, Any, Any], Any], **traits: Trait) -> None:
        self.axes, self._exposure = {"site": range(_SITES), "ill": (0, 1), **traits}, exposure

    def timestep(self, agent: Any, world: Any, p: Any) -> dict[str, Any]:
        escape = 1 if agent.ill else math.exp(-p.rate * (1 + self._exposure(agent, world, p)))
        return {"stay": escape, "sicken": 1 - escape}

    def effect(self, agent: Any, action: str) -> list[Any]:
        return [agent.replace(ill=1) if action == "sicken" else agent]


class _Ageing(_Sites):
    def effect(self, agent: Any, action: str) -> list[Any]:
        return [each.replace(age=agent.age + 1) for each in super().effect(agent, action)]


_ALONE = _Sites(lambda agent, world, p: 0)
_MIXING = _Sites(lambda agent, world, p: world.count(ill=1) / 10)
_WEIGHING = _Sites(
    lambda agent, world, p: sum(
        math.exp(-p.rate * abs(site - agent.site)) * world.count(site=site, ill=1)
        for site in range(_SITES)
    )
)
_AGEING = _Ageing(lambda agent, world, p: agent.age, age=Trait(Uniform(0, 1)))


def _study(model: Model, agents: int = 1, *, is_exact: bool = False, **more: Any) -> Study:
    """The reading is of one site, or if exact of them all."""
    reading = Observe("binomial-count", where={"t": 2, "site": 0, "ill": 1}, count=1, p="seen")
    total = Observe("exact-count", where={"t": 2, "ill": 1}, count=2)
    return Study(
        model,
        3,
        parameters={"rate": Gamma(2, 10), "seen": Beta(4, 4), **more},
        inject=[Inject("fixed", where={"t": 0, "ill": 0}, count=agents)],
        observe=[reading, total] if is_exact else [reading],
        statistics={"ill": {"t": 3, "ill": 1}},
    )


def _run(sampler: str, *studies: Study) -> None:
    for study in studies:
        with TemporaryDirectory() as out:
            result = run(study, out=out, sampler=sampler, seed=0, chains=1, draws=4, quiet=True)
    forecast(result, 1, simulations=20)


def _hierarchy(elements: int, agents: int = 1) -> Study:
    effects = ForEach(LogNormal(0, "spread"), over={"element": elements})
    model = _Sites(lambda agent, world, p: p.effect[agent.site])
    return _study(model, agents, spread=HalfNormal(1), effect=effects)


def _filters() -> None:
    for method in ("resample-move", "cycle", "particle"):
        with Filter(_study(_MIXING), method=method, particles=20, seed=0, cores=1) as stream:
            stream.update(until=3)
            stream.result()


def _rarer_needs() -> None:
    """A reading of several sums, and a start from the integer program."""
    sample = Observe("tested-sample", {"t": [2], "positives": [1]}, by="ill", positive=1, tested=3)
    _run("lineage", _study(_MIXING).replace(parameters={"rate": Gamma(2, 10)}, observe=[sample]))
    problem = _study(_MIXING, is_exact=True)._compile()
    find_start(problem, np.array([0.2, 0.5]), np.random.default_rng(0))


# The longest come first, so that the workers end together.
REHEARSALS: dict[str, Callable[[], None]] = {
    "the basis sampler": lambda: _run(
        "basis", _study(_MIXING, 5, is_exact=True), _study(_MIXING, 50), _hierarchy(_SITES, 50)
    ),
    "forward-backward on blocks": lambda: _run(
        "forward-backward", _study(_MIXING, is_exact=True), _study(_WEIGHING)
    ),
    "traits": lambda: _run("lineage", _study(_AGEING)),
    "the lineage sampler": lambda: _run("lineage", _study(_MIXING, is_exact=True)),
    "forward-backward": lambda: _run(
        "forward-backward", _study(_ALONE), _hierarchy(_SITES), _hierarchy(24)
    ),
    "the particle sampler": lambda: _run("particle", _study(_MIXING), _study(_AGEING)),
    "the filters": _filters,
    "joint readings and the integer program": _rarer_needs,
}


def rehearse(_: None, name: str) -> None:
    with warnings.catch_warnings(action="ignore"):  # so few draws have not converged
        REHEARSALS[name]()
