"""What a study may have. It takes one level of each factor, and a feature is such a level."""

from tests.studies.injections import INJECTIONS
from tests.studies.laws import CONTINUOUS, ONLY_PRIORS, WHOLE
from tests.studies.operators import OPERATORS
from tests.studies.priors import FIXED
from tests.studies.spaces import SPACES


def _levels(*names, **weights):
    """Levels with their weights, which say how often to take each when no pair calls for it."""
    return dict.fromkeys(names, 1.0) | {k.replace("_", " "): x for k, x in weights.items()}


_OUTSIDES = ("rescale", "clip", "geometric")

FACTORS = {
    "sampler": _levels("auto", "lineage") | {"basis": 1.5, "forward-backward": 2, "particle": 1.5},
    "size": _levels(few=12, dozens=1, crowd=1.5),
    "horizon": _levels(short=300, long=1),
    "space": _levels(*SPACES, one_site=6, two_sites=5, ten_sites=0.3),
    "coupling": _levels("count", "threshold", "neighbours", "kernel", none=2),
    "timestep": _levels(probabilities=6, simulator=1),
    "fermionic": _levels(no=20, yes=1),
    "stage": _levels(*_OUTSIDES, "list", "function", none=25),
    "stage law": _levels(*CONTINUOUS, *WHOLE, none=120),
    "offspring": _levels("cut", "whole", none=14),
    "offspring law": _levels(*WHOLE, "dict", none=60),
    "births": _levels("some", none=12),
    "trait": _levels("number", "law", "function", none=15),
    "trait law": _levels(*CONTINUOUS, *WHOLE, none=200),
    "parameters": _levels(
        *("by formula", "by function", "vector", "vector by formula", "vector by function"),
        *("walk", "Dirichlet"),
        fixed=14,
        fixed_vector=3,
        free=10,
        dozens=0.1,
    ),
    "prior": _levels(*CONTINUOUS, *ONLY_PRIORS, none=14),
    "role": _levels("stage", "offspring", "trait", coupling=4, injection=4, operator=4, death=6),
    "injection": _levels(*INJECTIONS, fixed=3, poisson=3),
    "placing": _levels("scatter", "chances", "table", "line list", "line list by spans", each=4),
    "arrivals": _levels(none=6, steady=2, rare=1),
    "operator": {name: 0.3 if name.startswith("returns") else 1.0 for name in OPERATORS},
    "instrument": _levels(ordinary=4, precise=1),
    "argument": _levels("formula", "function", "column", "covariate", number=3),
    "counted": _levels(agents=3, events=1),
    "span": _levels(one_time=4, several_times=1),
    "labels": _levels(one=12, all=4, range=2, list=1),
    "readings": _levels(a_few=2, a_dozen=1),
    "recorded": _levels("censored", "with gaps", in_full=5),
    "table": _levels("frame", "file", "wide", "visits", "line list", columns=3),
    "dates": _levels("days", "weeks", none=6),
}

# These laws meet every level of their own factor by design, and other features by chance.
DETAILS = {"stage law": "stage", "offspring law": "offspring", "trait law": "trait"}


def _but(factor, *levels):
    return [level for level in FACTORS[factor] if level not in levels]


def _operators(test):
    return [name for name, operator in OPERATORS.items() if test(operator)]


def _only_with(factor, levels, other, needed):
    return factor, levels, other, _but(other, *needed)


def _exactly_with(factor, levels, other, needed):
    return _only_with(factor, levels, other, needed), _only_with(other, needed, factor, levels)


_IN_PARTS = _operators(lambda x: x.columns is None or len(x.columns) > 1)
_STEADY = _operators(lambda x: not x.varies)
_LINE_LISTS, _RESHAPED = ["line list", "line list by spans"], ["wide", "visits", "line list"]

# Each is (factor, levels, another factor, levels of it that they never meet).
_EXCLUDED = [
    # One of the two would mean nothing.
    *_exactly_with("stage", _OUTSIDES, "stage law", _but("stage law", "none")),
    *_exactly_with("offspring", ["none"], "offspring law", ["none"]),
    *_exactly_with("trait", ["none", "number"], "trait law", ["none"]),
    *_exactly_with("parameters", [*FIXED, "Dirichlet"], "prior", ["none"]),
    *((name, ["none"], "role", [name]) for name in ("coupling", "stage", "offspring")),
    _only_with("role", ["trait"], "trait", ["function"]),
    _only_with("coupling", ["neighbours"], "space", ["grid", "network", "individuals"]),
    _only_with("instrument", ["precise"], "operator", _operators(lambda x: x.precise)),
    _only_with("operator", _STEADY, "argument", ["number"]),
    _only_with("recorded", ["with gaps"], "operator", _IN_PARTS),
    ("recorded", ["censored"], "operator", _IN_PARTS + _operators(lambda x: x.reading == "flag")),
    ("role", ["operator"], "argument", ["number", "column"]),
    ("role", ["operator"], "operator", _STEADY),
    ("role", ["injection"], "placing", _LINE_LISTS),
    ("fermionic", ["yes"], "size", ["dozens", "crowd"]),
    # The docs rule these out.
    ("trait", _but("trait", "none"), "sampler", ["basis", "forward-backward"]),
    ("role", ["trait"], "sampler", ["basis", "forward-backward"]),
    ("sampler", ["forward-backward"], "operator", _operators(lambda x: x.by_health)),
    ("sampler", ["forward-backward"], "fermionic", ["yes"]),
    ("births", ["some"], "sampler", ["lineage", "forward-backward"]),
    ("births", ["some"], "trait", _but("trait", "none")),
    ("births", ["some"], "fermionic", ["yes"]),
    ("prior", ["SciPy"], "parameters", ["by function", "vector by function"]),
    ("prior", ["SciPy", "own density"], "parameters", ["by formula", "vector by formula"]),
    ("offspring", ["whole"], "offspring law", ["dict"]),
    _only_with("placing", _LINE_LISTS, "injection", ["fixed"]),
    ("table", _RESHAPED, "operator", _IN_PARTS),
    ("table", ["line list"], "operator", _operators(lambda x: x.reading == "real" or x.by_health)),
    ("table", ["line list"], "operator", ["interval"]),
    ("table", _RESHAPED, "recorded", ["with gaps"]),
    ("table", ["line list"], "recorded", ["censored"]),
    ("table", _RESHAPED, "argument", ["column", "covariate"]),
    ("table", ["wide"], "span", ["several times"]),
    # The docs advise against following each agent of a crowd.
    ("size", ["crowd"], "sampler", ["lineage"]),
    ("size", ["crowd"], "trait", _but("trait", "none")),
    ("size", ["crowd"], "role", ["trait"]),
    # Hardly any of the oracle's worlds would be Fermionic.
    ("fermionic", ["yes"], "horizon", ["long"]),
    ("fermionic", ["yes"], "space", ["ten sites"]),
]

EXCLUDED = {
    frozenset([(factor, level), (other, excluded)])
    for factor, levels, other, others in _EXCLUDED
    for level in levels
    for excluded in others
}
