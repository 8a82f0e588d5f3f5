import pytest

from abmda import InputError, Uniform, load_model
from abmda._problem.compile import compile_problem
from abmda._samplers.choose import choose_sampler
from tests.random_models import TableModel, specify

APART = TableModel([[[0.7, 0.3]]] * 3, [[[s], []] for s in range(3)])
HUNT = load_model("predator-prey", size=3)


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
