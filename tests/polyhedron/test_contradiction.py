import math
import re
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from abmda import ImpossibleError
from abmda._builtin.cat_mouse import CatMouse
from abmda._builtin.predator_prey import PredatorPrey
from abmda._polyhedron import restriction, search
from abmda._polyhedron.contradiction import explanation
from abmda._polyhedron.solver import OutOfTimeError, Solver
from abmda._polyhedron.start import find_start
from abmda._problem.compile import compile_problem
from abmda._problem.density import log_density
from tests.oracles import TooLargeError, enumerate_posterior
from tests.random_models import random_model, specify

NO_THETA = np.zeros(0)
PROBLEMS = 60
CATS = [("bernoulli", {"t": 0}, {"p": 0.5})]


def lines(message):
    return [int(line) for line in re.findall(r"operators, line (\d+)", message)]


def explained(*arguments, **options):
    with pytest.raises(ImpossibleError) as caught:
        find_start(
            compile_problem(specify(*arguments, **options)), NO_THETA, np.random.default_rng(0)
        )
    return str(caught.value)


def count(n, **selector):
    return "exact-count", selector, n


def guessed(rng):
    """A random problem whose readings are guesses, so that many cannot hold."""
    observe = []
    for _ in range(rng.integers(2, 6)):
        selector = {"t": int(rng.integers(3)), "s": str(rng.choice(["0", "1", "2", "0..1", "*"]))}
        selector |= {"action": f"a{rng.integers(3)}"} if rng.random() < 0.2 else {}
        name, arguments = [("exact-count", {}), ("presence", {}), ("binomial-count", {"p": 0.5})][
            rng.choice(3, p=[0.6, 0.2, 0.2])
        ]
        observe.append(
            (name, selector, int(rng.integers(2 if name == "presence" else 3)), arguments)
        )
    return specify(random_model(rng), 3, CATS, observe, fermionic=bool(rng.integers(2)))


def holds(specification, kept=None, **changes):
    entries = [e for e in specification.observations if kept is None or e.lines[0] in kept]
    changed = replace(specification, observations=entries, **changes)
    return enumerate_posterior(changed, most_work=2000).evidence > 0


@pytest.mark.parametrize("small", [search.SMALL, 0], ids=["whole", "restricted"])
def test_verdicts_and_minimal_sets_agree_with_enumeration(small, monkeypatch):
    for module in (search, restriction):
        monkeypatch.setattr(module, "SMALL", small)
    rng, verdicts = np.random.default_rng(small), Counter()
    with Solver(600) as solver:
        while verdicts.total() < PROBLEMS:
            specification = guessed(rng)
            try:
                holds(specification, [], fermionic=False)
                possible = holds(specification)
            except TooLargeError:
                continue
            problem = compile_problem(specification)
            searching = search.Search(problem, NO_THETA, rng, solver)
            found = searching.decide(np.ones(len(specification.observations), bool), plausible=True)
            if possible:
                assert log_density(problem, found, NO_THETA) > -math.inf
                verdicts["start"] += 1
                continue
            assert isinstance(found, search.Proof)
            message = explanation(searching, found)
            named = set(lines(message.partition("Even without")[0]))
            assert not holds(specification, named)
            assert all(holds(specification, named - {line}) for line in named)
            assert ("alone" in message) == holds(specification, fermionic=False)
            verdicts["several rows" if len(named) > 1 else "one row"] += 1
    assert len(verdicts) == 3 and min(verdicts.values()) >= 5


def test_a_lost_cat_names_its_rows_and_suggests_noise():
    observe = [
        count(2, t=1, species="cat", side="right"),
        count(1, t=1, species="mouse", side="left"),
        count(1, t=2, species="cat", side="left"),
        count(0, t=2, species="cat", side="right"),
    ]
    message = explained(CatMouse(), 3, CATS, observe)
    assert lines(message) == [1, 3, 4]
    assert "line 3: exact-count of t=2, species=cat, side=left is 1" in message
    assert "any fewer of them can" in message and "binomial-count" in message
    assert "Fermionic" not in message


def test_the_fermionic_assumption_is_named_only_if_it_is_the_only_cause():
    together = count(2, t=1, species="cat", side="left", action="stay")
    assert "Set fermionic = false" in explained(CatMouse(), 2, CATS, [together], fermionic=True)
    worse = explained(CatMouse(), 2, CATS, [together, count(1, t=2, species="cat")], fermionic=True)
    first, second = worse.split("Even without that assumption")
    assert "alone" not in worse and (lines(first), lines(second)) == ([1], [1, 2])


def test_injections_alone_can_be_impossible():
    crowd = [("fixed", {"t": 0, "species": "cat", "side": "left"}, {"count": 3})]
    message = explained(CatMouse(), 2, crowd, [count(0, t=1, species="mouse")], fermionic=True)
    assert "whatever is observed" in message and "Set fermionic = false" in message


def test_a_conflict_that_needs_a_relaxation_is_found_among_many_rows():
    far_apart = [count(1, t=5, species="prey", x=x, y=x) for x in (0, 5, 10)]
    empty = [count(0, t=t, species="prey", x=x, y=15) for t in range(7) for x in range(16)]
    observe = [*far_apart, count(2, t=4, species="prey"), *empty]
    assert lines(explained(PredatorPrey(16), 6, CATS, observe)) == [1, 2, 3, 4]


def test_a_proof_stands_when_the_time_to_shorten_it_runs_out(monkeypatch):
    def out_of_time(*_):
        raise OutOfTimeError

    monkeypatch.setattr(Solver, "solve", out_of_time)
    observe = [count(2, t=1, species="cat"), count(1, t=2, species="cat")]
    assert "perhaps fewer" in explained(CatMouse(), 2, CATS, observe)
