"""From a Specification to its Problem."""

from dataclasses import replace
from functools import partial

from abmda._errors import InputError
from abmda._model.entries import Specification
from abmda._model.selectors import join
from abmda._problem.assembler import Assembler
from abmda._problem.authority import Authority
from abmda._problem.dynamics import dynamics_of
from abmda._problem.factors import FactorCompiler
from abmda._problem.overflow import OverflowWatch
from abmda._problem.parameters import Parameters, validity_checks
from abmda._problem.problem import Problem
from abmda._problem.signs import check_signs
from abmda._problem.sums import sums_of
from abmda._problem.trait_programs import compile_traits, start_checks, start_densities
from abmda._problem.trial import trial_thetas, try_out
from abmda._problem.weights import weights_of
from abmda._tracing.sandbox import either_way
from abmda._tracing.timestep import TracedModel, trace_model
from abmda._tracing.tracer import Tracer, source_of


def compile_problem(specification: Specification) -> Problem:
    return Compiler().compile(specification)


class Compiler:
    """Compiles specifications that differ only in their entries and steps, tracing the model once.

    A model that reads the time is traced again when the steps change.
    """

    def __init__(self) -> None:
        self._traced: TracedModel | None = None
        self._parameters_read: set[str] = set()

    def compile(self, specification: Specification) -> Problem:
        if self._traced is None or self._traced.only_for_steps not in (None, specification.steps):
            return either_way(partial(self._trace_and_compile, specification))
        parameters = Parameters(specification)
        parameters.namespace._read |= self._parameters_read
        return _assemble(specification, parameters, self._traced, is_new=False)

    def _trace_and_compile(self, specification: Specification, literal: bool) -> Problem:
        parameters = Parameters(specification)
        p, model, axes = parameters.namespace, specification.model, specification.axes
        tracer = Tracer(model, axes, p, parameters.domain, parameters.likely, literal)
        traced, read = trace_model(tracer, specification.steps), set(p._read)
        problem = _assemble(specification, parameters, traced, is_new=True)
        self._traced, self._parameters_read = traced, read
        return problem


def _assemble(
    specification: Specification, parameters: Parameters, traced: TracedModel, is_new: bool
) -> Problem:
    axes, steps, model = specification.axes, specification.steps, specification.model
    assembler = Assembler()
    code = {
        family: assembler.code(family.paths(family.numbers(), family.members[0].regions))
        for family in traced.families
    }
    for program in traced.programs:
        assembler.add(code[program.family], program.numbers, program.sums)
    traits = compile_traits(
        traced, assembler, [*specification.statistics], specification.trait_sums
    )
    factors = FactorCompiler(axes, assembler, parameters)
    injections = factors.injections(specification.injections)
    observations = factors.observations(specification.observations)
    exactly, poisson = factors.general_programs()

    checks = validity_checks(kin for kin, _ in traced.kin)
    timesteps = [kin.paths for kin, _ in traced.kin] + start_densities(traced)
    unused = parameters.unused([*timesteps, *(paths for _, paths in factors.programs)])
    parameters.narrow(checks, factors.programs)
    for each in parameters.free:
        if each.name in specification.statistics:
            place = parameters.place(each.name)
            raise InputError(f"{place}: {each.name!r} names both a parameter and a statistic")

    check_programs = []
    for check in (*checks, *factors.of_chances, *start_checks(traced)):
        shared = assembler.code(check.paths)
        check_programs += [assembler.add(shared, row) for row in check.numbers]

    problem = Problem(
        axes=axes,
        steps=steps,
        fermionic=specification.fermionic,
        tape=assembler.tape(weights_of(traced.sums, assembler), check_programs),
        dynamics=dynamics_of(traced, steps),
        kinds=factors.kinds(),
        injections=injections,
        observations=observations,
        supports=tuple(tuple(each or () for each in row) for row in traced.supports),
        parameters=tuple(parameters.free),
        fixed_parameters=parameters.fixed,
        traits=traits,
        statistic_names=tuple(specification.statistics),
        statistics=sums_of(axes, join(axes, list(specification.statistics.values()))),
        injection_entries=tuple(specification.injections),
        observation_entries=tuple(specification.observations),
        exactly=exactly,
        poisson=poisson,
        joint_programs=factors.joint_programs,
    )
    thetas = trial_thetas(problem, parameters)
    entries = enumerate(specification.observations)
    own = {index: factors.checks[id(each)] for index, each in entries if id(each) in factors.checks}
    authority = Authority(problem, traced, own)
    if is_new:
        authority.at_set_up(thetas, parameters.likely)
        check_signs(problem, traced, thetas)
    if unused:  # only now, since a misread timestep may seem not to use a parameter
        raise unused
    try_out(problem, thetas, source_of(model.timestep))
    return replace(problem, authority=OverflowWatch(authority, model.actions))
