"""The models, operators and priors that come with abmda, as a plugin like any other."""

from abmda._builtin import injections, joint_operators, operators
from abmda._builtin.cat_mouse import CatMouse
from abmda._builtin.data import data
from abmda._builtin.predator_prey import PredatorPrey, StablePredatorPrey
from abmda._model.distributions import (
    Beta,
    Exponential,
    Gamma,
    HalfNormal,
    LogNormal,
    Normal,
    Uniform,
)
from abmda._model.vector_priors import Dirichlet, RandomWalk
from abmda._plugin.hooks import Register, hookimpl


@hookimpl
def register_models(register: Register) -> None:
    register("cat-mouse", CatMouse)
    register("predator-prey", PredatorPrey)
    register("stable-predator-prey", StablePredatorPrey)


@hookimpl
def register_operators(register: Register) -> None:
    register("exact-count", operators.exact_count)
    register("binomial-count", operators.binomial_count)
    register("poisson-count", operators.poisson_count)
    register("negative-binomial-count", operators.negative_binomial_count)
    register("gaussian", operators.gaussian)
    register("presence", operators.presence)
    register("interval", operators.interval)
    register("removal-count", joint_operators.removal_count)
    register("confused-count", joint_operators.confused_count)
    register("tested-sample", joint_operators.tested_sample)
    register("data", data)


@hookimpl
def register_injections(register: Register) -> None:
    register("fixed", injections.fixed)
    register("bernoulli", injections.bernoulli)
    register("poisson", injections.poisson)
    register("binomial", injections.binomial)
    register("negative-binomial", injections.negative_binomial)
    register("discrete-uniform", injections.discrete_uniform)


@hookimpl
def register_priors(register: Register) -> None:
    register("uniform", Uniform)
    register("beta", Beta)
    register("gamma", Gamma)
    register("normal", Normal)
    register("log-normal", LogNormal)
    register("half-normal", HalfNormal)
    register("exponential", Exponential)
    register("random-walk", RandomWalk)
    register("dirichlet", Dirichlet)
