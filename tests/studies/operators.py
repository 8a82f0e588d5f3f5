"""Every operator, as `abmda.Observe` takes it and as the docs define its law."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats

import abmda
from tests.studies import exact
from tests.studies.exact import Exact, Independent, Split
from tests.studies.laws import CONTINUOUS, RETURNED, WHOLE


class Sums(NamedTuple):
    """What the selected sums are like under the prior, so that an instrument can suit them."""

    mean: float
    sd: float
    gain: float  # the share to count, if the noise of counting is to be about the prior's spread


class Operator(NamedTuple):
    name: str | Callable  # as abmda takes it
    columns: tuple | None  # None stands for one column for each label of health
    exact: Callable  # the oracle's law, from n and the arguments
    ordinary: Callable  # the arguments, from Sums. The first may vary by row and with θ
    precise: dict | None = None  # the arguments that make it a very precise instrument
    reading: str = "count"
    by_health: bool = False
    is_sharp: bool = False  # few sums fit a reading, whatever the arguments are
    varies: bool = True  # whether it has an argument that may vary


def _presence(n, miss, false_alarm):
    return exact.binomial(1, np.where(n > 0, 1 - miss, false_alarm))


def _removal(n, p, passes):
    return Split(n, [p * (1 - p) ** i for i in range(len(passes))])


def _confused(n, rate, by, confusion, background):
    everyone, others = sum(n.values()), len(n) - 1
    taken_for = [(1 - confusion) * k + confusion * (everyone - k) / others for k in n.values()]
    return Independent([exact.poisson(background + rate * k) for k in taken_for])


def _tested(n, sensitivity, by, positive, tested, specificity):
    ill = n[positive] / np.maximum(sum(n.values()), 1)
    return exact.binomial(tested, ill * sensitivity + (1 - ill) * (1 - specificity))


def _own(law):
    column, reading = ("count", "count") if law.support == "whole" else ("level", "real")

    @abmda.operator(column=column, reading=reading)
    def gauge(n, gain):
        return law.make(0.4 + gain * n)

    return Operator(
        gauge,
        (column,),
        lambda n, gain: law.exact(0.4 + gain * n),
        lambda sums: {"gain": 2 / (sums.mean + 1)},
        reading=reading,
    )


@abmda.operator(column=("heard", "seen"))
def _two_senses(n, chance):
    return abmda.Poisson(0.2 + chance * n), abmda.Binomial(n, chance / 2)


@abmda.operator(column=("ill", "well"), by="health")
def _camera(n, sharpness):
    things = n["I"] + n["S"] + 1
    return abmda.Multinomial(3, [sharpness * n["I"] / things, sharpness * n["S"] / things])


_PASSES = ("first", "second", "third")

OPERATORS = {
    "exact-count": Operator(
        "exact-count", ("count",), exact.certain, lambda sums: {}, is_sharp=True, varies=False
    ),
    "binomial-count": Operator(
        "binomial-count",
        ("count",),
        lambda n, p: exact.binomial(n, p),
        lambda sums: {"p": sums.gain},
        {"p": 0.9999},
    ),
    "poisson-count": Operator(
        "poisson-count",
        ("count",),
        lambda n, rate, background=0: exact.poisson(background + rate * n),
        lambda sums: {"rate": sums.gain} | ({"background": 0.3} if sums.gain < 0.7 else {}),
        {"rate": 300.0, "background": 1e-6},
    ),
    "negative-binomial-count": Operator(
        "negative-binomial-count",
        ("count",),
        lambda n, rate, dispersion, background: exact.negative_binomial(
            background + rate * n, dispersion
        ),
        lambda sums: {"rate": sums.gain, "dispersion": 4.0, "background": 0.2},
        {"rate": 100.0, "dispersion": 1e6, "background": 1e-3},
    ),
    "gaussian": Operator(
        "gaussian",
        ("value",),
        lambda n, sd, scale, offset: Exact(stats.norm, loc=offset + scale * n, scale=sd),
        lambda sums: {"sd": 0.5 + 3 * sums.sd, "scale": 1.5, "offset": -2.0},
        {"sd": 0.03},
        reading="real",
    ),
    "presence": Operator(
        "presence",
        ("present",),
        _presence,
        lambda sums: {"miss": 0.3, "false_alarm": 0.1},
        {"miss": 1e-7, "false_alarm": 1e-7},
        reading="flag",
    ),
    "interval": Operator(
        "interval",
        ("within",),
        lambda n, low, high: exact.certain((low <= n) & (n <= high)),
        lambda sums: {"low": round(sums.mean), "high": round(sums.mean + sums.sd)},
        reading="flag",
        varies=False,
    ),
    "removal-count": Operator(
        "removal-count",
        _PASSES,
        _removal,
        lambda sums: {"p": sums.gain / 2, "passes": list(_PASSES)},
        {"p": 0.99},
    ),
    "confused-count": Operator(
        "confused-count",
        None,
        _confused,
        lambda sums: {"rate": sums.gain, "by": "health", "confusion": 0.2, "background": 0.1},
        {"rate": 20.0, "confusion": 1e-4, "background": 1e-4},
        by_health=True,
    ),
    "tested-sample": Operator(
        "tested-sample",
        ("positives",),
        _tested,
        lambda sums: (
            {"sensitivity": 0.9, "by": "health", "positive": "I", "tested": 6, "specificity": 0.95}
        ),
        {"sensitivity": 1.0, "tested": 200, "specificity": 1.0},
        by_health=True,
    ),
    "returns a tuple": Operator(
        _two_senses,
        ("heard", "seen"),
        lambda n, chance: Independent(
            [exact.poisson(0.2 + chance * n), exact.binomial(n, chance / 2)]
        ),
        lambda sums: {"chance": sums.gain},
    ),
    "returns Multinomial": Operator(
        _camera,
        ("ill", "well"),
        lambda n, sharpness: Split(3, [sharpness * n[k] / (n["I"] + n["S"] + 1) for k in "IS"]),
        lambda sums: {"sharpness": 0.9},
        by_health=True,
    ),
} | {f"returns {name}": _own(law) for name, law in (CONTINUOUS | WHOLE | RETURNED).items()}
