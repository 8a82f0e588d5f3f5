import numpy as np
import pytest
from scipy import stats

import abmda
from abmda import InputError, NegativeBinomial, Uniform, load_model
from abmda._problem.compile import compile_problem
from abmda._samplers import choose
from abmda._samplers.blocks.sampler import BlockSampler
from abmda._samplers.choose import choose_sampler
from abmda._sequential.chains import one_chain
from tests.random_models import TableModel, specify
from tests.sequential.cases import MOST_Z, Walkers, streamed, without_whole_moves, worst_z

APART = TableModel([[[0.7, 0.3]]] * 3, [[[s], []] for s in range(3)])
HUNT = load_model("predator-prey", size=3)
FADING = TableModel([[[0.8, 0.2]]], [[[0], []]])
PEOPLE, RECOVERY = 4, 0.3


def catching(infected):
    return 1 - 0.9 * 0.7**infected


class Epidemic(abmda.Model):
    axes = {"i": range(PEOPLE), "health": ("S", "I")}
    actions = ("stay", "change")

    def timestep(self, agent, world, p):
        chance = RECOVERY if agent.health == "I" else catching(world.count(health="I"))
        return {"stay": 1 - chance, "change": chance}

    def effect(self, agent, action):
        other = "S" if agent.health == "I" else "I"
        return [agent if action == "stay" else agent.replace(health=other)]


def epidemic(observe):
    return specify(Epidemic(), 4, [("fixed", {"t": 0, "health": "S"}, {"count": 1})], observe)


def pinned(counts=(2, 3)):
    rows = zip((2, 4), counts, strict=True)
    return compile_problem(epidemic([("exact-count", {"t": t, "health": "I"}, n) for t, n in rows]))


def sites():
    """They read each other, and any number of agents may arrive."""
    count = 10
    model = TableModel(
        [[[0.8, 0.2], [0.5, 0.5]]] * count,
        [[[s], []] for s in range(count)],
        [[(s + 1) % count] for s in range(count)],
    )
    return problem_of(model, 0.3)


def heavy_tailed(mean, dispersion):
    def abundance():
        return NegativeBinomial(mean, dispersion)

    seen = [("binomial-count", {"t": 2}, 4, {"p": 0.05})]
    return compile_problem(specify(FADING, 3, [(abundance, {"t": 0})], seen))


def problem_of(model, rate, observe=(), **options):
    inject = [("poisson", {"t": 0}, {"rate": rate})]
    return compile_problem(specify(model, 3, inject, observe, **options))


@pytest.mark.parametrize(
    ("problem", "name", "reason"),
    [
        (lambda: problem_of(HUNT, 0.2), "lineage", "lines of descent"),
        (lambda: problem_of(HUNT, 0.2, fermionic=True), "lineage", "lines of descent"),
        (lambda: problem_of(HUNT, 200), "basis", "moves on counts"),
        (lambda: problem_of(APART, 3), "forward-backward", "3 independent parts"),
        (lambda: problem_of(APART, 5000), "basis", "moves on counts"),
        (lambda: problem_of(APART, 3, [("presence", {"t": "1..2"}, 1)]), "lineage", "descent"),
        (
            lambda: problem_of(APART, "x", parameters={"x": Uniform(0, 100)}),
            "forward-backward",
            "sum over exactly",
        ),
    ],
    ids=["sparse", "fermionic", "crowded", "apart", "apart but vast", "a span", "vague prior"],
)
def test_auto_goes_by_structure_and_says_why(problem, name, reason):
    choice = choose_sampler(problem())
    assert choice.sampler.name == name
    assert reason in choice.reason


def test_a_named_sampler_is_given_or_refused_and_never_replaced():
    problem = problem_of(HUNT, 0.2)
    assert choose_sampler(problem, "basis").sampler.name == "basis"
    with pytest.raises(InputError, match="cannot do this problem"):
        choose_sampler(problem, "forward-backward")
    with pytest.raises(InputError, match="did you mean 'lineage'"):
        choose_sampler(problem, "linage")


@pytest.mark.parametrize(("mean", "dispersion"), [(30, 0.5), (60, 1), (100, 0.3)])
def test_a_heavy_tailed_count_is_summed(mean, dispersion):
    for seed in range(2):
        choice = choose_sampler(heavy_tailed(mean, dispersion), seed=seed, whole_run=True)
        assert "one part small enough to sum over exactly" in choice.reason


@pytest.mark.parametrize(
    ("problem", "favourite", "close"),
    [
        (lambda: problem_of(HUNT, 0.2), "lineage", []),
        (lambda: problem_of(HUNT, 500), "basis", []),
        (lambda: problem_of(APART, 3), "forward-backward", []),
        (lambda: compile_problem(epidemic([])), "forward-backward", []),
        (pinned, "forward-backward", ["lineage", "basis"]),
        (sites, "lineage", ["forward-backward"]),
        (lambda: problem_of(HUNT, 15), "lineage", ["basis"]),
    ],
    ids=["sparse", "crowded", "apart", "individuals", "pinned", "capped", "near the threshold"],
)
def test_a_doubtful_case_has_close_rivals_and_every_case_the_particles(problem, favourite, close):
    problem = problem()
    choice = choose_sampler(problem, whole_run=True)
    assert choice.sampler.name == favourite
    nearest = choice.rivals[-1].promise
    assert [x.name for x in choice.rivals if x.promise < 2 * nearest] == [*close, "particle"]
    assert not choose_sampler(problem).rivals


@pytest.mark.parametrize(
    "rows",
    [
        [({"t": 1, "i": 0, "health": "I"}, 1), ({"t": 1, "i": 0, "health": "S"}, 1)],
        [({"t": 1, "health": "I"}, 3), ({"t": 1, "health": "S"}, 3)],
    ],
    ids=["within a block", "across blocks"],
)
def test_a_contradiction_is_still_explained(rows):
    tables = [{key: [value] for key, value in (row | {"count": n}).items()} for row, n in rows]
    study = abmda.Study(
        Epidemic(),
        2,
        inject=[abmda.Inject("fixed", where={"t": 0, "health": "S"}, count=1)],
        observe=[abmda.Observe("exact-count", table) for table in tables],
    )
    with pytest.raises(abmda.ImpossibleError, match="exact-count"):
        abmda.run(study, seed=1, cores=1, quiet=True)


def test_a_contradiction_too_large_for_the_solver_is_left_to_the_blocks(monkeypatch):
    rows = [("exact-count", {"t": 1, "i": 0, "health": each}, 1) for each in "SI"]
    problem = compile_problem(epidemic(rows))
    assert choose_sampler(problem, whole_run=True).sampler.name == "lineage"
    monkeypatch.setattr(choose, "_SOLVER_CELLS", 10)
    assert choose_sampler(problem, whole_run=True).sampler.name == "forward-backward"


def test_only_a_whole_run_sets_up_blocks_for_a_few_agents_who_act_alone():
    start = [("fixed", {"t": 0, "x": 0}, {"count": 1})]
    problem = compile_problem(specify(Walkers(3, 12), 4, start))
    assert choose_sampler(problem).sampler.name == "lineage"
    assert "3 blocks" in choose_sampler(problem, whole_run=True).reason


def filtered_epidemic(readings, p):
    """The exact filtered mean and sd [t, S], by a forward pass over everyone's health at once."""
    ill = np.indices((2,) * PEOPLE).reshape(PEOPLE, -1).T
    next_ill = np.where(ill, 1 - RECOVERY, catching(ill.sum(axis=1, keepdims=True)))[:, None]
    transition = np.where(ill, next_ill, 1 - next_ill).prod(axis=2)
    chances = [np.eye(len(ill))[0]]
    for who, seen in readings:
        chance = chances[-1] @ transition * stats.binom.pmf(seen, ill[:, who].sum(axis=1), p)
        chances.append(chance / chance.sum())
    mean = (np.array(chances) @ np.stack([1 - ill, ill], axis=2).reshape(len(ill), -1)).clip(0, 1)
    return mean, np.sqrt(mean * (1 - mean))


def test_a_filter_of_individuals_takes_blocks_and_matches_the_exact_filter(monkeypatch):
    readings, used = [([0], 1), ([1, 2], 0), ([3], 1), ([0, 1], 0)], set()

    def noted(*arguments):
        choice = choose_sampler(*arguments)
        used.add(type(choice.sampler))
        return choice

    monkeypatch.setattr(one_chain, "choose_sampler", noted)
    observe = [
        ("binomial-count", {"t": t, "i": f"{who[0]}..{who[-1]}", "health": "I"}, seen, {"p": 0.8})
        for t, (who, seen) in enumerate(readings, 1)
    ]
    stream = streamed(epidemic(observe), particles=400)
    assert used == {BlockSampler}
    assert worst_z(stream, *filtered_epidemic(readings, 0.8)) < MOST_Z
    assert worst_z(stream, *filtered_epidemic(readings, 0.4)) > MOST_Z


def test_a_fixed_past_that_leaves_a_block_no_history_is_no_contradiction(monkeypatch):
    """Only someone who was ill at t = 2 can recover in the next step."""
    without_whole_moves(monkeypatch)
    recovers = {"t": 2, "i": 0, "health": "I", "action": "change"}
    stream = streamed(epidemic([("exact-count", recovers, 1)]), lag=0, particles=200)
    means = stream.history.by_time("filtered", stream.now + 1, stream.now)[:, 0]
    assert means[3, :2].tolist() == [1, 0]


def test_blocks_that_hold_dozens_of_agents_are_not_laid_out(monkeypatch):
    monkeypatch.delattr("abmda._samplers.blocks.caps.unroll")
    effects = [[[s], [s | 1]] for s in range(12)]
    groups = TableModel([[[0.9, 0.1], [0.7, 0.3]]] * 12, effects, [list(range(1, 12, 2))] * 12)
    start = [("fixed", {"t": 0, "s": s}, {"count": 25}) for s in range(0, 12, 2)]
    assert choose_sampler(compile_problem(specify(groups, 3, start))).sampler.name == "lineage"
