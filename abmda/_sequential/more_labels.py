"""Vectors of parameters that a forecast reads past their last label, such as a year's weather."""

import math
from dataclasses import replace

import numpy as np

from abmda._errors import InputError
from abmda._jit import Floats
from abmda._model.entries import Specification
from abmda._model.vector_priors import MOST_LABELS, VectorPrior
from abmda._model.vectors import lacks_label
from abmda._problem.compile import compile_problem
from abmda._problem.priors import priors_of
from abmda._problem.problem import Problem
from abmda._problem.tables import theta_is_valid

_TRIES = 200


def with_more_labels(given: Specification, more: dict[str, int]) -> Specification:
    """With so many further labels along each of these dimensions."""
    parameters = dict(given.parameters)
    for name, prior in parameters.items():
        if isinstance(prior, VectorPrior) and prior._dimension in more:
            parameters[name] = prior._longer(more[prior._dimension])
    return replace(given, parameters=parameters)


def compile_with_enough_labels(given: Specification, fitted: int) -> tuple[Problem, dict[str, int]]:
    """Also returns the labels that were added. The study that was fitted had `fitted` steps.

    Only a vector that is asked for a label it lacks grows, since a model may also read its length.
    """
    more: dict[str, int] = {}
    vectors = {k: v for k, v in given.parameters.items() if isinstance(v, VectorPrior)}
    while True:
        try:
            return compile_problem(with_more_labels(given, more)), more
        except InputError as error:
            short = [v for k, v in vectors.items() if lacks_label(k, v._dimension, str(error))]
            if not short or (dimension := short[0]._dimension) in given.axes.names:
                raise
            if not all(v._can_grow() for v in vectors.values() if v._dimension == dimension):
                raise
            size = len(short[0]._labels or ())
            in_proportion = math.ceil(size * (given.steps - fitted) / max(fitted, 1))
            wanted = min(max(in_proportion, 2 * more.get(dimension, 0), 1), MOST_LABELS - size)
            if wanted <= more.get(dimension, 0):
                raise
            more[dimension] = wanted


def draw_new_elements(problem: Problem, theta: Floats, rng: np.random.Generator) -> None:
    """Fill in the NaN columns of `theta` [future, parameter] from their priors, given the rest."""
    priors, is_new = priors_of(problem), np.isnan(theta[0])
    places = [i for family in priors.families for i in family if is_new[i]]
    tables = problem.tables(theta[0])
    for row in theta if places else ():
        if not any(
            priors.try_filling(row, places, rng) and theta_is_valid(problem.tape, tables, row)
            for _ in range(_TRIES)
        ):
            raise InputError(
                "for some draws of the posterior, the prior of "
                f"{problem.parameters[places[0]].name} and later labels has "
                "next to no weight where the model is valid"
            )
