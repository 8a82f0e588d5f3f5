"""`auto`'s race, between real samplers whose walkers have been given faults."""

import math

import numpy as np
import pytest

import abmda
from abmda._errors import SearchError
from abmda._running import racing, whole_run
from abmda._samplers import race
from abmda._samplers.blocks.sampler import BlockSampler
from abmda._samplers.choose import Choice, choose_sampler
from abmda._samplers.race import Admission, Rival
from tests.samplers.test_choose import Epidemic

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
OPTIONS = {"seed": 1, "cores": 1, "quiet": True, "draws": 20, "moves": {"whole-trajectory": False}}


def study(cured=2):
    return abmda.Study(
        Epidemic(),
        4,
        inject=[abmda.Inject("fixed", where={"t": 0, "health": "S"}, count=1)],
        observe=[abmda.Observe("exact-count", where={"t": 2, "health": "I"}, count=cured)],
        statistics={"ill": {"t": "2..4", "health": "I"}},
    )


def faulty(method, fault):
    class Faulty(BlockSampler):
        def walker(self, theta, rng):
            walker = super().walker(theta, rng)
            setattr(walker, method, lambda: fault(walker))
            return walker

    return Faulty


@pytest.fixture
def field(monkeypatch):
    """Set the favourite and the rivals. It gives the names of the rivals that get built."""

    def set_field(favourite, **rivals):
        built = []

        def enter(name, problem):
            built.append(name)
            return Admission(rivals[name](problem))

        def choose(problem, *_, **__):
            entries = [Rival(x, 8e9, lambda *_, x=x: enter(x, problem)) for x in rivals]
            return Choice(favourite(problem), "it is the favourite", entries)

        monkeypatch.setattr(whole_run, "choose_sampler", choose)
        return built

    return set_field


def named(name):
    return lambda problem: choose_sampler(problem, name).sampler


def no_start(walker):
    raise SearchError("no way was found")


def dear(walker):
    walker.work_done += 100_000_000
    return type(walker).advance(walker)


def test_a_favourite_that_will_soon_finish_meets_no_rival_and_draws_as_if_it_were_named(field):
    expected = abmda.run(study(), sampler="forward-backward", **OPTIONS)
    built = field(BlockSampler, lineage=named("lineage"))
    result = abmda.run(study(), **OPTIONS)
    assert not built
    assert result.posterior["ill"].equals(expected.posterior["ill"])


@pytest.mark.parametrize(
    ("method", "fault"),
    [
        ("advance", lambda _: True),
        ("advance", dear),
        ("is_cut_short", lambda _: True),
        ("find_start", no_start),
    ],
    ids=["frozen", "dear", "cut short", "no start"],
)
def test_a_faulty_favourite_loses(method, fault, field):
    field(faulty(method, fault), particle=named("particle"))
    result = abmda.run(study(), **OPTIONS)
    assert result._about["sampler"] == "particle"
    assert "did better than forward-backward in a race" in result._about["choice"]


def test_a_faulty_rival_loses_to_a_slow_favourite(field):
    frozen = faulty("advance", lambda _: True)
    built = field(faulty("advance", dear), lineage=frozen)
    assert abmda.run(study(), **OPTIONS)._about["choice"] == "it is the favourite"
    assert built == ["lineage"]


def test_the_clock_does_not_steer_a_race_and_its_winner_resumes(field, monkeypatch, tmp_path):
    field(faulty("advance", dear), particle=named("particle"))
    expected = abmda.run(study(), **OPTIONS)
    monkeypatch.setattr("abmda._running.pace._ROUND_SECONDS", 1e-4)
    monkeypatch.setattr("abmda._running.pace._OVERHEAD", 2)
    abmda.run(study(), **OPTIONS | {"draws": 10}, out=tmp_path)
    monkeypatch.setattr(whole_run, "choose_sampler", choose_sampler)
    result = abmda.run(study(), **OPTIONS, out=tmp_path, resume=True)
    assert result.posterior["ill"].equals(expected.posterior["ill"])


def test_when_no_sampler_mixes_the_run_says_what_it_found(field, monkeypatch, capsys):
    monkeypatch.setattr(racing, "_SLOW", 1e9)
    monkeypatch.setattr(race, "_LONGEST", 4e9)
    field(faulty("advance", dear), lineage=faulty("find_start", no_start))
    result = abmda.run(study(), **OPTIONS | {"quiet": False})
    assert "No sampler is mixing yet" in "".join(capsys.readouterr())
    (said,) = (each for each in result.warnings if "no sampler mixed" in each.lower())
    assert "forward-backward has not mixed; lineage failed" in said


def test_when_every_sampler_fails_the_favourites_error_is_given(field):
    field(faulty("find_start", no_start), lineage=faulty("is_cut_short", lambda _: True))
    with pytest.raises(SearchError, match="no way was found"):
        abmda.run(study(), **OPTIONS)


@pytest.mark.parametrize(("shift", "warns"), [(0, False), (4, True)])
def test_samplers_that_settle_apart_are_reported(shift, warns):
    sampler, rng = named("particle")(study()._compile()), np.random.default_rng(0)
    contest = race.Race(sampler, [Rival("other", math.inf, None)], 2)
    for entrant, mean in zip(contest.entrants, (0, shift), strict=True):
        entrant.sampler = sampler
        for lane in entrant.lanes:
            lane.numbers = list(rng.normal(size=(90, 8)) + mean * (np.arange(8) == 7))
            lane.work, lane.work_at, lane.is_settled = 90, list(range(90)), True
        entrant.measure()
    assert ("disagreed about rate" in contest.disagreement(["first", "rate"])) == warns
