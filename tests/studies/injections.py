"""Where agents come from: each entry as `abmda.Inject` takes it, beside what it means."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats

from tests.studies import exact
from tests.studies.formulas import formula
from tests.studies.laws import RETURNED, WHOLE
from tests.studies.plan import AHEAD, Selector


class Kind(NamedTuple):
    name: str | Callable  # as abmda takes it
    argument: str
    value: Callable  # of that argument, for about m agents
    exact: Callable  # the oracle's law, from that value
    others: tuple = ()  # of (keyword, value), for a kind with more arguments


def _own(law):
    return Kind(lambda mean: law.make(mean), "mean", lambda m: m, law.exact)


INJECTIONS = {
    "fixed": Kind("fixed", "count", lambda m: (m + 0.9) // 1, exact.certain),
    "bernoulli": Kind("bernoulli", "p", lambda m: m / (1 + m), lambda p: exact.binomial(1, p)),
    "poisson": Kind("poisson", "rate", lambda m: m, exact.poisson),
    "binomial": Kind(
        "binomial", "p", lambda m: m / (3 + m), lambda p: exact.binomial(4, p), (("n", 4),)
    ),
    "negative-binomial": Kind(
        "negative-binomial",
        "rate",
        lambda m: m,
        lambda m: exact.negative_binomial(m, 2.5),
        (("dispersion", 2.5),),
    ),
    "discrete-uniform": Kind(
        "discrete-uniform",
        "high",
        lambda m: (2 * m + 1) // 1,
        lambda high: exact.Exact(stats.randint, 0, high + 1),
        (("low", 0),),
    ),
} | {f"returns {name}": _own(law) for name, law in (WHOLE | RETURNED).items()}


class Source(NamedTuple):
    """Agents that arrive in the selected cells."""

    selector: Selector
    law: Callable  # of their number, from (row, p)
    scatter: bool = False
    infectious: Callable | None = None  # each one's chance of being I and not S, from (row, p)

    def arrivals(self, worlds):
        plan, rng, (times, places, healths, _) = worlds.plan, worlds.rng, self.selector
        cells = list(itertools.product(times, places, healths))
        if self.scatter:
            count = self.law(plan.row(times[0], places[0]), worlds.p).sample(rng, worlds.size)
            fallen = rng.multinomial(count, np.full(len(cells), 1 / len(cells))).T
            yield from ((*cell, counts) for cell, counts in zip(cells, fallen, strict=True))
            return
        for t, place, health in cells:
            row = plan.row(t, place)
            count = self.law(row, worlds.p).sample(rng, worlds.size)
            ill = rng.binomial(count, self.infectious(row, worlds.p)) if self.infectious else 0
            yield t, place, health, count - ill
            if self.infectious:
                yield t, place, "I", ill


class RareSource(NamedTuple):
    """One agent in each cell with a tiny chance. The oracle raises it, and weighs that back."""

    selector: Selector
    chance: float

    def arrivals(self, worlds):
        cells = list(itertools.product(*self.selector[:3]))
        raised = 0.7 / len(cells)
        weights = np.log([(1 - self.chance) / (1 - raised), self.chance / raised])
        for cell in cells:
            count = (worlds.rng.random(worlds.size) < raised).astype(int)
            worlds.log_weight += weights[count]
            yield *cell, count


class Injection(NamedTuple):
    name: str | Callable
    keywords: dict
    sources: list


def draw_injections(plan, rng):
    features, places = plan.features, len(plan.space.places)
    is_counted = plan.infectious < plan.people or features["fermionic"] == "yes"
    name = "fixed" if is_counted or rng.random() < 0.5 else "poisson"
    found = [_plain(name, plan.people, {"t": 0, "health": "S"}, plan.select(0, ("S",)))]
    found.append((_line_list if "line list" in features["placing"] else _seeds)(plan, rng))
    # A range of times that ends at the study's last goes on in a forecast.
    onward, later = range(1, plan.steps + AHEAD + 1), {"t": "1..", "health": "I"}
    if features["arrivals"] == "steady":
        found.append(
            _plain("poisson", 0.4 * plan.pace / places, later, plan.select(onward, ("I",)))
        )
    if features["arrivals"] == "rare":
        chance = plan.pace * 10 ** rng.uniform(-6, -3)
        source = RareSource(plan.select(onward, ("I",)), chance)
        found.append(Injection("bernoulli", {"where": later, "p": chance}, [source]))
    if features["horizon"] == "long" and features["arrivals"] != "rare":
        rate = 2 / (plan.steps * places * len(plan.healths))
        found.append(_plain("poisson", rate, {"t": f"1..{plan.steps}"}, plan.select(onward)))
    return found


def _plain(name, value, where, selector):
    kind = INJECTIONS[name]
    source = Source(selector, lambda row, p: kind.exact(value))
    return Injection(name, {"where": where, kind.argument: value}, [source])


def _seeds(plan, rng):
    """The entry that has the study's own kind of injection and way of placing."""
    features, space = plan.features, plan.space
    kind, placing = INJECTIONS[features["injection"]], features["placing"]
    mean = 1.5 if placing == "scatter" else 1.5 / (1 + len(space.places)) ** 0.7
    if features["injection"] in ("fixed", "poisson", "returns Poisson", "returns NegativeBinomial"):
        mean *= max(1, plan.infectious / 5)
    # They begin the stage if there is one, so that its law matters.
    health = "S" if features["arrivals"] == "rare" else plan.healths[1]

    def value(row, p, effort=1.0):
        where = None if placing == "scatter" else row
        return kind.value(mean * effort * (0.4 + 1.5 * plan.share("injection", p, row, where)))

    def law(effort=1.0):
        return lambda row, p: kind.exact(value(row, p, effort))

    def infectious(row, p):
        return 0.1 + 0.8 * plan.share("injection", p, row, row)

    as_given = formula if features["argument"] != "function" else lambda function: function
    keywords = {"where": {"t": 0, "health": health}, kind.argument: as_given(value)}
    sources = [Source(plan.select(0, (health,)), law())]
    if placing == "scatter":
        keywords |= {"where": {"t": "0..1", "health": health}, "scatter": True}
        sources = [Source(plan.select(range(2), (health,)), law(), scatter=True)]
    elif placing == "chances":
        chances = {"I": as_given(infectious), "S": as_given(lambda row, p: 1 - infectious(row, p))}
        keywords |= {"where": {"t": 0}, "chances": {"health": chances}}
        sources = [Source(plan.select(0, ("S",)), law(), infectious=infectious)]
    elif placing == "table":
        rows = [(0, space.places[-1], 1.5), (1, space.places[0], 0.8), (0, space.places[0], 1.0)]
        keywords = {
            "table": [vars(plan.row(t, place, effort=effort)) for t, place, effort in rows],
            "where": {"health": health},
            kind.argument: as_given(lambda row, p: value(row, p, row.effort)),
        }
        sources = [Source(plan.select(t, (health,), (x,)), law(effort)) for t, x, effort in rows]
    return Injection(kind.name, keywords | dict(kind.others), sources)


def _line_list(plan, rng):
    """Each row is one agent. Counted by spans, it arrives at any time within its span."""
    places, span = plan.space.places, 1 if plan.features["placing"] == "line list" else 2
    cases = [(int(rng.integers(2)), places[rng.integers(len(places))]) for _ in range(2)]
    keywords = {
        "table": [vars(plan.row(t, place, case=f"c{i}")) for i, (t, place) in enumerate(cases)],
        "where": {"t": "0..1", "health": "I"},
        "line_list": True if span == 1 else {"steps": span},
    }
    sources = [
        Source(plan.select(t if span == 1 else range(2), ("I",), (place,)), _one, scatter=True)
        for t, place in cases
    ]
    return Injection("fixed", keywords, sources)


def _one(row, p):
    return exact.certain(1)
