"""A study's parameters. The model reads `a`, and in a hierarchy the prior of `a` reads `h`."""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
from scipy import special

import abmda
from tests.studies.formulas import symbol, written
from tests.studies.laws import LAWS
from tests.studies.spaces import Space

FIXED = ("fixed", "fixed vector")
BY_PLACE = ("fixed vector", "vector", "vector by formula", "vector by function")
WITH_PARENT = ("by formula", "by function", "vector by formula", "vector by function", "walk")
_SEASONS, _CONCENTRATIONS = ("wet", "dry", "mild"), (1.5, 0.05, 0.8)
_WEEKS, _DOZENS = 3, 26
_PARENT_RANGE = (0.3, 1.5)
_SCALES = {
    "unit": ("logit", special.logit, special.expit),
    "positive": ("log", np.log, np.exp),
    "real": ("linear", np.positive, np.positive),
}


@dataclass(frozen=True)
class Parameters:
    kind: str
    prior: str
    space: Space
    times: int  # how many a random walk must span

    @property
    def support(self):
        return LAWS[self.prior].support if self.prior in LAWS else "unit"

    def share(self, p, when, where):
        """`a` as a number from 0 to 1. `when` has the time and `where` the labels, or is None."""
        a = p.a
        if self.kind in BY_PLACE:
            a = a[self.space.labels[0] if where is None else getattr(where, self.space.axis)]
        elif self.kind == "walk":
            a = a[0 if when is None else when.t // (self.times // _WEEKS + 1)]
        elif self.kind == "Dirichlet":
            a = a["wet"]
        elif self.kind == "dozens":
            a = (a[0] + a[_DOZENS - 1]) / 2
        if self.support == "real":
            return 1 / (1 + 2.0 ** (1 - a))
        return a if self.support == "unit" else a / (1 + a)

    def declared(self):
        """As `abmda.Study` takes them."""
        parent = {"h": abmda.Uniform(*_PARENT_RANGE)} if self.kind in WITH_PARENT else {}
        return {"a": self._declared_a(), **parent}

    def _declared_a(self):
        axis, make = self.space.axis, LAWS[self.prior].make if self.prior in LAWS else None
        return {
            "fixed": lambda: 0.35,
            "fixed vector": lambda: abmda.ForEach(list(self._fixed().values()), over=axis),
            "free": lambda: make(1.0),
            "by formula": lambda: make(symbol("h"), written),
            "by function": lambda: lambda p: make(p.h),
            "vector": lambda: abmda.ForEach(make(1.0), over=axis),
            "vector by formula": lambda: abmda.ForEach(make(symbol("h"), written), over=axis),
            "vector by function": lambda: abmda.ForEach(lambda p, label: make(p.h), over=axis),
            "dozens": lambda: abmda.ForEach(make(1.0), over={"k": _DOZENS}),
            "Dirichlet": lambda: abmda.Dirichlet(list(_CONCENTRATIONS), over={"season": _SEASONS}),
            "walk": lambda: abmda.RandomWalk(
                make(1.0), "h / 2", scale=_SCALES[self.support][0], over={"week": _WEEKS}
            ),
        }[self.kind]()

    def _fixed(self):
        return {label: 0.2 + 0.25 * (i % 3) for i, label in enumerate(self.space.labels)}

    def draw(self, rng, size):
        """The oracle's `p`, with an array of each free number and a dict of each vector."""
        if self.kind in FIXED:
            return SimpleNamespace(a=0.35 if self.kind == "fixed" else self._fixed())
        if self.kind == "Dirichlet":
            shares = rng.dirichlet(_CONCENTRATIONS, size).T
            return SimpleNamespace(a=dict(zip(_SEASONS, shares, strict=True)))
        parent = {"h": rng.uniform(*_PARENT_RANGE, size)} if self.kind in WITH_PARENT else {}
        law = LAWS[self.prior].exact(1.0 if self.kind == "walk" else parent.get("h", 1.0))
        if self.kind == "walk":
            _, there, back = _SCALES[self.support]
            steps = [rng.normal(0, parent["h"] / 2) for _ in range(_WEEKS - 1)]
            a = dict(enumerate(back(np.cumsum([there(law.sample(rng, size)), *steps], axis=0))))
        elif self.kind in (*BY_PLACE, "dozens"):
            labels = range(_DOZENS) if self.kind == "dozens" else self.space.labels
            a = {label: law.sample(rng, size) for label in labels}
        else:
            a = law.sample(rng, size)
        return SimpleNamespace(a=a, **parent)

    def watched(self, p):
        """The draws of the free numbers by their names in a summary, but only a few of a vector."""
        found = {}
        for name, value in vars(p).items() if self.kind not in FIXED else ():
            if isinstance(value, dict):
                labels = list(value)
                found |= {f"{name}[{k}]": value[k] for k in labels[:2] + labels[-1:]}
            else:
                found[name] = value
        return found
