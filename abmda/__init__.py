"""Bayesian data assimilation for agent-based models.

The names in `__all__` and those of `abmda.testing` are the public API. Every module whose name
starts with an underscore is private and may change in any release.
"""

from importlib import import_module
from typing import Any

# Each name is imported on first use, so that `abmda --help` loads neither numba nor pandas.
_HOMES = {
    "_errors": ["AbmdaError", "ImpossibleError", "InputError", "RunError", "SearchError"],
    "_model.model": ["Agent", "Model", "World", "random"],
    "_model.space": ["Grid", "Network"],
    "_model.stage": ["Stage"],
    "_model.operator": ["operator"],
    "_model.distributions": [
        "Bernoulli",
        "Beta",
        "Binomial",
        "Distribution",
        "Gamma",
        "LogNormal",
        "NegativeBinomial",
        "Normal",
        "Poisson",
        "Uniform",
    ],
    "_plugin.hooks": ["hookimpl"],
    "_plugin.catalogue": ["load_model"],
    "_inputs.study": ["Inject", "Observe", "Study"],
    "_inputs.individuals": ["Individuals"],
    "_inputs.run_file": ["load"],
    "_results.result": ["Result"],
    "_api.run": ["run", "run_many"],
    "_api.simulate": ["Simulation", "simulate"],
    "_api.filter": ["Filter"],
    "_api.forecast": ["Forecast", "forecast"],
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}
__all__ = sorted(_HOME_OF)


def __getattr__(name: str) -> Any:
    if name not in _HOME_OF:
        raise AttributeError(f"module 'abmda' has no attribute {name!r}")
    globals()[name] = value = getattr(import_module(f"abmda.{_HOME_OF[name]}"), name)
    return value


def __dir__() -> list[str]:
    return __all__
