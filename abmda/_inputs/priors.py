"""One of a study's `parameters`, as it is written in Python or in a run file."""

import math
import sys
from collections.abc import Mapping
from contextlib import suppress
from numbers import Real
from typing import Any, cast

import numpy as np

from abmda._errors import InputError
from abmda._model.dependent import DependentPrior, read_argument, read_prior
from abmda._model.distributions import Distribution, as_prior, is_open
from abmda._model.truncated import Truncated
from abmda._model.vector_priors import Declared, ForEach, VectorPrior
from abmda._plugin.catalogue import Catalogue

_EXAMPLE = '{ prior = "uniform", low = 0, high = 1 }'


def read_parameter(name: str, value: Any, known: Catalogue) -> Declared | VectorPrior:
    if isinstance(value, VectorPrior):
        return value
    if _names_a_prior(value):
        return _named_prior(value, known)
    if isinstance(value, Mapping) and value.keys() == {"value", "over"}:
        if not isinstance(value["value"], Real | list):
            raise InputError(f"value = {value['value']!r} must be a number or a list of numbers")
        return ForEach(value["value"], over=value["over"])
    if isinstance(value, Real) and not isinstance(value, bool):
        if not abs(cast(float, value)) <= sys.float_info.max:
            raise InputError(f"{name} must be finite")
        return float(value)
    if isinstance(value, Mapping | str | bool | list):
        hint = ". A fixed vector is { value = [...], over = ... }" * isinstance(value, list)
        raise InputError(
            f"{name} = {value!r} must be a number, or a prior such as {_EXAMPLE}{hint}"
        )
    return read_prior(value)


def _names_a_prior(value: Any) -> bool:
    return isinstance(value, Mapping) and isinstance(value.get("prior"), str)


def _named_prior(written: Mapping[str, Any], known: Catalogue) -> Declared | VectorPrior:
    """`over` and `truncate` go with any prior, unless they are its own words."""
    arguments = {key: each for key, each in written.items() if key != "prior"}
    item = known.item("prior", written["prior"])
    accepted = item.arguments()
    takes_any = any(each.kind == each.VAR_KEYWORD for each in accepted)
    ours = set() if takes_any else {"over", "truncate"} - {each.name for each in accepted}
    given = {key: arguments.pop(key) for key in ours & arguments.keys()}
    if item.is_built_in:
        inner = {k: _named_prior(v, known) for k, v in arguments.items() if _names_a_prior(v)}
        prior = known.build("prior", item.name, arguments | inner)
    else:
        prior = _plugins_prior(item.name, arguments, known)
    if isinstance(prior, VectorPrior):
        if given:
            raise InputError(
                f"{item.name} is a prior for a whole vector, and takes no {min(given)!r}"
            )
        return prior
    if "truncate" in given:
        prior = _truncated(prior, given["truncate"])
    return ForEach(prior, over=given["over"]) if "over" in given else read_prior(prior)


def _plugins_prior(name: str, arguments: dict[str, Any], known: Catalogue) -> Any:
    """Text and lists are the plugin's own to read. If it cannot, they are formulas and labels."""
    if not any(map(is_open, arguments.values())):
        return known.build("prior", name, arguments)
    with suppress(Exception):
        prior = known.build("prior", name, arguments)
        if isinstance(prior, VectorPrior) or is_open(prior) or _works(as_prior(prior)):
            return prior
    known.check_arguments("prior", name, arguments)
    try:
        read = {key: read_argument(each) for key, each in arguments.items()}
    except InputError:
        return known.build("prior", name, arguments)  # its own error is the more telling
    return DependentPrior(name, known.find("prior", name), read)


def _works(prior: Distribution) -> bool:
    return not math.isnan(prior.log_prob(float(prior.sample(np.random.default_rng(0)))))


def _truncated(prior: Any, bounds: Any) -> Any:
    is_pair = isinstance(bounds, list | tuple) and len(bounds) == 2
    if not (is_pair and all(isinstance(each, Real | str) for each in bounds)):
        raise InputError(f"truncate = {bounds!r} must be a low and a high bound, as in [0, inf]")
    if isinstance(prior, DependentPrior):
        raise InputError(f"only abmda's own continuous priors can be truncated, not {prior.name}")
    return Truncated(prior, *bounds)
