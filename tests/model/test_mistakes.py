"""An author's mistakes give an InputError that names the cause, and no error of Python's."""

import pytest

import abmda
from tests.results.prior_results import Drifters


def study(**changes):
    model = Drifters(site=[0, 1])
    vars(model).update(changes)
    return abmda.Study(model, 1, inject=[abmda.Inject("poisson", where={"t": 0}, rate=1)])


def random_effect(agent, action):
    return [agent] if abmda.random() < 0.5 else []


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: study(parameters=["survival"]), "must be a dict"),
        (lambda: study(effect=random_effect)._compile(), "may not be random"),
        (lambda: study().replace(step=2), "did you mean 'steps'"),
        (lambda: abmda.Network([(0, 1)]), "networkx graph"),
        (lambda: abmda.operator("value"), "column"),
        (lambda: abmda.simulate(study().model), "expected a Study"),
        (lambda: abmda.simulate(study(), parameters=0.5), "must be a dict"),
        (lambda: abmda.forecast(study(), 1), "path of a folder"),
        (lambda: abmda.compare("steady"), "two results or more"),
    ],
)
def test_the_cause_is_named(mistake, message):
    with pytest.raises(abmda.InputError, match=message):
        mistake()
