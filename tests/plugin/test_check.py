import itertools
import math

import pytest

import abmda
from abmda import testing
from abmda._plugin.check.outline import outline


class Sound(abmda.Model):
    """Agents in two rooms, which are likelier to leave a crowd."""

    axes = {"room": ("hall", "yard")}
    actions = ("stay", "move", "die")
    parameters = {"restless": 0.4}

    def timestep(self, agent, world, p):
        move = p.restless if world.count(room=agent.room) > 1 else 0.0
        return {"move": 0.9 * move, "stay": 0.9 * (1 - move), "die": 0.1}

    def effect(self, agent, action):
        other = agent.replace(room="yard" if agent.room == "hall" else "hall")
        return {"stay": [agent], "move": [other], "die": []}[action]


class Simulator(Sound):
    def timestep(self, agent, world, p):
        if abmda.random() < 0.1:
            return "die"
        is_crowded = world.count(room=agent.room) > 1
        return "move" if is_crowded and abmda.random() < p.restless else "stay"


def study(model=None, operator="binomial-count", arrivals="poisson", prior=None, **arguments):
    rows = {"t": [1, 2, 3], "room": ["hall", "yard", "hall"]}
    rows[getattr(operator, "column", "value" if operator == "gaussian" else "count")] = 1
    arguments = arguments or ({"p": 0.7} if operator == "binomial-count" else {})
    return abmda.Study(
        model or Sound(),
        steps=3,
        parameters={"restless": prior or abmda.Beta(2, 2)},
        inject=[abmda.Inject(arrivals, where={"t": 0}, rate=1.5)],
        observe=[abmda.Observe(operator, rows, **arguments)],
    )


@pytest.mark.parametrize("check", testing.CHECKS)
@pytest.mark.parametrize("model", [Sound(), Simulator()], ids=["probabilities", "simulator"])
def test_a_sound_plugin_passes(check, model):
    assert check(study(model)) is None


class Eighths(abmda.Poisson):
    def log_prob(self, value):
        return super().log_prob(8 * value)

    def sample(self, rng):
        return super().sample(rng) / 8


@abmda.operator(column="value", reading="real")
def weighed(n):
    return Eighths(1e4 * n)


def spring(n, catch):
    return int(abmda.random() > (1 - catch) ** n)


@pytest.mark.parametrize(
    "options",
    [
        {"operator": "gaussian", "sd": 0.3, "prior": abmda.Beta(0.5, 0.5)},
        {"operator": "poisson-count", "rate": 1e6, "prior": abmda.LogNormal(-2, 1)},
        {"operator": "negative-binomial-count", "dispersion": 0.3, "rate": 300},
        {"operator": weighed},
        {"operator": spring, "catch": 0.4, "prior": abmda.Gamma(0.2, 3)},
    ],
)
def test_awkward_but_sound_distributions_pass(options):
    assert testing.check_distributions(study(**options)) is None


class LeaksInACrowd(Sound):
    def timestep(self, agent, world, p):
        leak = 0.01 * (world.count(room=agent.room) > 4) * world.count()
        return {"move": p.restless / 2, "stay": 1 - p.restless / 2 - leak}


class Overshoots(Sound):
    def timestep(self, agent, world, p):
        if agent.room == "yard":
            return super().timestep(agent, world, p)
        die = 0.3 * world.count(room="hall")
        return {"die": die, "stay": 1 - die}


class AsksForAnInt(Sound):
    def timestep(self, agent, world, p):
        here = world.count(room=agent.room)
        if type(here) is int and here == 1:
            return {"move": 1.0}
        return super().timestep(agent, world, p)


class DrawsDifferently(Sound):
    def timestep(self, agent, world, p):
        scale = 0.5 if type(world.count()) is int else 1.0
        return "move" if abmda.random() < scale * p.restless else "stay"


class RandomEffect(Sound):
    def __init__(self):
        self.calls = itertools.count()

    def effect(self, agent, action):
        return super().effect(agent, action) * (1 + (next(self.calls) > 20))


class Crashes(Sound):
    def timestep(self, agent, world, p):
        die = 0.1 / (world.count(room=agent.room) - 1) ** 2 * 0
        return {"die": die, "move": p.restless, "stay": 1 - p.restless - die}


class OffByOne(abmda.Poisson):
    def sample(self, rng):
        return super().sample(rng) + 1


class TooWide(abmda.Normal):
    def sample(self, rng):
        return rng.normal(self.mean, math.sqrt(self.sd))


class Unnormalised(abmda.Poisson):
    def log_prob(self, value):
        return super().log_prob(value) + self.mean


class Lopsided(abmda.Beta):
    def sample(self, rng):
        return rng.beta(self.beta, self.alpha)


@abmda.operator(column="value", reading="real")
def too_wide(n):
    return TooWide(n, 0.3)


class Biased(abmda.Normal):
    def sample(self, rng):
        return super().sample(rng) + 2


@abmda.operator(column="value", reading="real")
def biased(n):
    return Biased(n, 1.0)


FAULTS = [
    (testing.check_probabilities, {"model": LeaksInACrowd()}, r"test_check.py, line.*, not 1"),
    (testing.check_probabilities, {"model": Overshoots()}, "room=hall.*is negative"),
    (testing.check_probabilities, {"model": Crashes()}, r"ZeroDivisionError.*\n +die = 0.1 /"),
    (testing.check_trace, {"model": AsksForAnInt()}, r"\{move: 1\} with plain numbers"),
    (testing.check_trace, {"model": DrawsDifferently()}, "but its trace gives"),
    (testing.check_trace, {"model": RandomEffect()}, "effect may not be random"),
    (testing.check_polyhedron, {"model": AsksForAnInt()}, "takes the action 'move'"),
    (testing.check_polyhedron, {"model": RandomEffect()}, "leaves the polyhedron"),
    (testing.check_distributions, {"operator": lambda n: OffByOne(n + 1)}, "but scores that as"),
    (testing.check_distributions, {"operator": lambda n: Unnormalised(n + 1)}, "but scores"),
    (testing.check_distributions, {"operator": too_wide}, "too_wide with n = 0"),
    (testing.check_distributions, {"operator": lambda n: n / 2}, "0.5, which is not a count"),
    (testing.check_distributions, {"arrivals": lambda rate: OffByOne(rate)}, "but scores"),
    (testing.check_distributions, {"prior": Lopsided(2, 3)}, "the prior of restless"),
    (testing.check_calibration, {"operator": biased}, "the (log likelihood|number of agents) rank"),
    (testing.check_calibration, {"prior": Lopsided(2, 6)}, "restless ranked"),
]


@pytest.mark.parametrize(("check", "fault", "message"), FAULTS)
def test_each_check_fails_on_a_faulty_plugin(check, fault, message, monkeypatch):
    # As if the fault were too rare for the shorter tests that are made on compiling.
    monkeypatch.setattr("abmda._problem.authority.Authority.at_set_up", lambda *_: None)
    monkeypatch.setattr("abmda._tracing.effects.Effects.check", lambda *_: None)
    with pytest.raises(AssertionError, match=message):
        check(study(**fault))


def test_too_few_runs_to_fail_are_refused():
    with pytest.raises(AssertionError, match="at least 20 runs"):
        testing.check_calibration(study(), runs=5)


def supports_of(model, steps=2):
    arrivals = [abmda.Inject("bernoulli", where={"t": 0}, p=0.5)]
    return [line.strip() for line in outline(abmda.Study(model, steps, inject=arrivals)._compile())]


def test_the_outline_speaks_in_the_models_names():
    cats = supports_of(abmda.load_model("cat-mouse"))
    assert "4 states (species: 2, side: 2), 2 actions" in cats
    assert "move: only if count(species=cat, side=left) >= 1" in cats
    assert "stay: only if count(species=cat, side=left) == 0" in cats
    prey = "count(species=prey, (x, y) in (0, 1), (0, 4), (1, 0), (4, 0))"
    assert f"birth: only if {prey} >= 1" in supports_of(abmda.load_model("predator-prey", size=5))


def test_the_outline_shows_weights_and_times():
    class Outnumbered(Sound):
        def timestep(self, agent, world, p):
            flees = world.t > 0 and 2 * world.count(room="hall") < world.count(room="yard")
            return "move" if flees and agent.room == "hall" else "stay"

    found = supports_of(Outnumbered(), steps=4)
    assert "room=hall at t=1..3" in found and "move, die: never" in found
    assert any(
        x.startswith("move: only if 2 * count(room=hall) <= count(room=yard) - 1") for x in found
    )
