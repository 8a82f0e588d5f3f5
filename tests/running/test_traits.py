"""A model with traits in runs, checkpoints, forecasts, filters and checks."""

import numpy as np
import pytest

import abmda
from abmda import InputError, testing
from examples import hall
from tests.samplers.test_traits_posterior import STATISTICS, Grazers, grazers, rejected
from tests.tracing.test_traits import going, setting, study

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # the runs are short
QUICK = {"seed": 1, "cores": 1, "chains": 2, "quiet": True}


def richest(draw):
    return float(draw.agent_energy.values[draw.agent_t.values == 4].max())


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Of a run that was stopped and resumed."""
    out = tmp_path_factory.mktemp("grazers") / "out"
    options = {"out": out, "trajectories": 6, "statistics": {"richest": richest}, **QUICK}
    abmda.run(grazers(), draws=60, **options)
    abmda.run(grazers(), draws=150, resume=True, **options)
    return out


def test_a_resumed_run_has_the_draws_of_an_unbroken_one(folder):
    resumed, unbroken = abmda.Result.load(folder), abmda.run(grazers(), draws=150, **QUICK)
    assert resumed.posterior[list(STATISTICS)].equals(unbroken.posterior[list(STATISTICS)])
    assert (resumed.posterior.last_energy % 1).any()
    assert resumed.posterior.ages.dtype == np.int64
    assert "last_energy" in (folder / "report.html").read_text()


class Thriftier(Grazers):
    def effect(self, agent, action):
        return [x.replace(energy=x.energy + 0.01) for x in super().effect(agent, action)]


def test_a_change_to_what_effects_pass_on_is_not_resumed(folder):
    options = {"statistics": {"richest": richest}, "draws": 300, **QUICK}
    with pytest.raises(InputError, match="the model"):
        abmda.run(grazers().replace(model=Thriftier()), out=folder, resume=True, **options)


def test_whole_trajectories_carry_each_agents_values(folder):
    model, trajectories = Grazers(), abmda.Result.load(folder).trajectories
    axes = grazers()._specification().axes
    for sample in range(6):
        one = trajectories.isel(sample=sample)
        table = one[[name for name in one if name.startswith("agent_")]].to_dataframe()
        table = table[table.agent_t >= 0]
        counted = table.groupby(["agent_t", "agent_field"]).size()
        assert all(one.occupancy.values[cell] == n for cell, n in counted.items())
        assert counted.sum() == one.occupancy.sum()
        for row, x in table[table.agent_t < 4].iterrows():
            agent = axes.with_traits([x.agent_field], [x.agent_energy, x.agent_age])
            heirs = table[table.agent_parent == row][["agent_field", "agent_energy", "agent_age"]]
            expected = sorted(model.effect(agent, x.agent_action))
            assert np.allclose(sorted(heirs.values.tolist()), expected)


def test_a_forecast_starts_from_each_agents_values(folder):
    """Each of six agents adds 1 to its trait in half of its steps."""
    counting = study(0, effect=setting(lambda x: x + 1), statistics={"s": {"t": 3, "x": "sum"}})
    ahead = abmda.forecast(abmda.run(counting, draws=200, **QUICK), 2, simulations=400)
    mean = ahead.series["mean"].sel(series="s").values
    assert mean == pytest.approx([6 * 4 / 2, 6 * 5 / 2], abs=0.5)
    stored = abmda.forecast(folder, 1, study=grazers(), simulations=100)
    assert stored.series["mean"].sel(series="ages") > 2
    with pytest.raises(InputError, match="other traits"):
        abmda.forecast(
            abmda.run(counting, draws=20, **QUICK),
            1,
            study=counting.replace(model=renamed(counting.model), statistics={}),
        )


def renamed(model):
    other = type(model)()
    other.axes = {"place": model.axes["place"], "y": model.axes["x"]}
    return other


def test_a_particle_filter_that_is_saved_and_loaded_agrees_with_rejection_sampling(tmp_path):
    with abmda.Filter(grazers(), method="particle", particles=1500, seed=0, cores=1) as first:
        first.update(until=2).save(tmp_path / "filter.npz")
    with abmda.Filter.load(tmp_path / "filter.npz", grazers(), cores=1) as second:
        result = second.update().result()
    found, exact = result.summary().loc[["rate", "grass", *STATISTICS]], rejected()
    error = exact.std(axis=0) * np.sqrt(1 / found.ess.min() + 1 / len(exact))
    assert (abs(found["mean"] - exact.mean(axis=0)) < 4.5 * error).all()
    assert abmda.forecast(result, 1, simulations=20).series["mean"].sel(series="ages") > 2


def test_what_works_on_counts_alone_says_so():
    for sampler in ("basis", "forward-backward"):
        with pytest.raises(InputError, match=r"cannot take a model with traits \(energy, age\)"):
            abmda.run(grazers(), sampler=sampler, **QUICK)
    for method in ("resample-move", "cycle"):
        with pytest.raises(InputError, match="use the method particle"):
            abmda.Filter(grazers(), method=method, cores=1).update()


@pytest.mark.parametrize("check", testing.CHECKS)
@pytest.mark.parametrize("planned", [grazers, lambda: hall.plan(6, 2, 3, 3, seen=0.8)])
def test_the_checks_hold(planned, check):
    check(abmda.simulate(planned(), seed=0, share=1).study)


@pytest.mark.parametrize("is_free", [False, True])
def test_probabilities_that_some_values_make_invalid_are_reported(is_free):
    def timestep(agent, world, p):
        return going(lambda *_: agent.x * (p.k if is_free else 1))(agent, world, p)

    free = {"k": abmda.Uniform(0, 3)} if is_free else {}
    planned = study(abmda.Uniform(0, 1.05), timestep=timestep, count=1, parameters=free)
    (warning,) = [x for x in abmda.run(planned, draws=150, **QUICK).warnings if "not valid" in x]
    assert "x=" in warning


def test_a_sum_that_the_start_fixes_does_not_hold_a_run_up():
    statistics = {"first": {"t": 0, "x": "sum"}, "last": {"t": 3, "x": "sum"}}
    result = abmda.run(
        study(2, effect=setting(lambda x: x / 3), statistics=statistics), ess=50, **QUICK
    )
    assert result.converged
    assert result.summary().loc["first", "mean"] == 12


def test_people_counted_exactly_in_every_square_are_given_doors():
    twin = abmda.simulate(hall.plan(8, 3, 5, 2), seed=0, share=1, parameters={"haste": 2.5})
    result = abmda.run(twin.study, statistics={"door": hall.bound_for(0)}, draws=100, **QUICK)
    assert (result.occupancy["mean"] == twin.occupancy).all()
    assert abs(result.posterior.door.mean() - (twin.agents.query("t == 0").door == 0).sum()) < 1


class Voters(abmda.Model):
    """Each says what it thinks, and some then have young who think alike."""

    def __init__(self):
        self.young = abmda.Offspring("young", 2)
        view = abmda.Trait(lambda agent, p: abmda.Categorical(p.shares))
        self.axes, self.actions = {"kind": ["voter"], "view": view}, ("a", "b", "c", *self.young)

    def timestep(self, agent, world, p):
        return self.young.chances({0: 0.5, 2: 0.5}) if world.t else "abc"[agent.view]

    def effect(self, agent, action):
        return [agent] * (1 + self.young.count(action))


def voters(steps, **options):
    inject = [abmda.Inject("fixed", where={"t": 0}, count=12)]
    shares = {"shares": abmda.Dirichlet([1, 1, 1], over={"opinion": 3})}
    return abmda.Study(Voters(), steps, parameters=shares, inject=inject, **options)


def test_the_shares_of_a_categorical_start_have_their_conjugate_posterior():
    said = abmda.Observe("exact-count", {"t": 0, "action": list("abc"), "count": [8, 3, 1]})
    planned = voters(2, observe=[said], statistics={"views": {"t": 2, "view": "sum"}})
    found = abmda.run(planned, draws=300, **QUICK).summary()
    exact = np.array([2 * (3 + 2), 9 / 15, 4 / 15, 2 / 15])
    assert (abs(found["mean"] - exact) < 4.5 * found.sd / np.sqrt(found.ess)).all()
    assert found.ess.min() > 50


def test_a_study_of_one_time_takes_traits():
    planned = voters(0, statistics={"views": {"view": "sum"}})
    found = abmda.run(planned, draws=300, **QUICK).summary().loc["views"]
    assert abs(found["mean"] - 12) < 4.5 * found.sd / np.sqrt(found.ess)
