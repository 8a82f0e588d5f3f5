"""From a Specification to its Problem."""

from dataclasses import replace
from functools import partial

from abmda._errors import InputError
from abmda._model.derived import Derived
from abmda._model.entries import Specification
from abmda._model.selectors import join
from abmda._model.simulator import NoAgents, Simulator
from abmda._problem.assembler import Assembler
from abmda._problem.authority import Authority
from abmda._problem.birth_authority import BirthAuthority
from abmda._problem.birth_programs import as_probabilities, compile_births, mean_checks, with_births
from abmda._problem.dynamics import dynamics_of
from abmda._problem.factors import FactorCompiler
from abmda._problem.overflow import OverflowWatch
from abmda._problem.parameters import Parameters, validity_checks
from abmda._problem.problem import Problem
from abmda._problem.signs import check_signs
from abmda._problem.simulators.guards import tried_runner
from abmda._problem.simulators.runner import Runner
from abmda._problem.sums import sums_of
from abmda._problem.trait_programs import compile_traits, start_checks, start_densities
from abmda._problem.trial import trial_thetas, try_out
from abmda._problem.weights import weights_of
from abmda._tracing.births import TracedBirths, trace_births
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
        self._born = TracedBirths()
        self._parameters_read: set[str] = set()
        self._runner: Runner | None = None

    def compile(self, specification: Specification) -> Problem:
        if isinstance(model := specification.model, Simulator):
            self._runner = self._runner or tried_runner(specification, model)
            specification = replace(specification, model=NoAgents(model))
        _check_births(specification)
        if self._traced is None or self._traced.only_for_steps not in (None, specification.steps):
            return either_way(partial(self._trace_and_compile, specification))
        parameters = Parameters(specification)
        parameters.namespace._read |= self._parameters_read
        return _assemble(
            specification, parameters, self._traced, self._born, self._runner, is_new=False
        )

    def _trace_and_compile(self, specification: Specification, literal: bool) -> Problem:
        parameters = Parameters(specification)
        p, model, axes = parameters.namespace, specification.model, specification.axes
        tracer = Tracer(model, axes, p, parameters.domain, parameters.likely, literal)
        traced = trace_model(tracer, specification.steps)
        born, read = trace_births(traced, specification.steps), set(p._read)
        problem = _assemble(specification, parameters, traced, born, self._runner, is_new=True)
        self._traced, self._born, self._parameters_read = traced, born, read
        return problem


def _check_births(specification: Specification) -> None:
    axes = specification.axes
    if axes.births and (axes.traits or specification.fermionic):
        method = getattr(specification.model, axes.births[0])
        cause = (
            f"a model with traits ({', '.join(axes.traits)}), whose young need their own parents"
            if axes.traits
            else "a Fermionic study, which bounds what each state's agents do"
        )
        raise InputError(
            f"{source_of(method)}: @abmda.births pools the young of all parents, so it cannot be "
            f"used in {cause}. Use abmda.Offspring"
        )


def _assemble(
    specification: Specification,
    parameters: Parameters,
    traced: TracedModel,
    born: TracedBirths,
    runner: Runner | None,
    is_new: bool,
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
    features, root = len(traced.features.weights), traced.tracer.root
    births, birth_supports = compile_births(born, assembler, steps, features, root)
    for brood in born.broods:
        traced.results[brood.heir * len(axes.actions) + brood.column] = [brood.heir]
    sums, is_real = traced.sums + born.sums, bool(runner and runner.is_real)
    factors = FactorCompiler(axes, assembler, parameters, is_real, len(sums))
    injections = factors.injections(specification.injections)
    observations = factors.observations(specification.observations)
    exactly, poisson = factors.general_programs()

    derived = Derived(
        specification.derived, [*specification.statistics, *parameters.names], parameters.fixed
    )
    parameters.namespace._read.update(*(each.names for _, each in specification.derived.values()))
    checks, of_means = validity_checks(kin for kin, _ in traced.kin), mean_checks(born)
    timesteps = [kin.paths for kin, _ in traced.kin] + start_densities(traced) + born.paths
    unused = parameters.unused([*timesteps, *(paths for _, paths in factors.programs)])
    parameters.narrow(checks, of_means, factors.programs)
    for each in parameters.free:
        if each.name in specification.statistics:
            place = parameters.place(each.name)
            raise InputError(f"{place}: {each.name!r} names both a parameter and a statistic")

    check_programs = []
    for check in (
        *checks,
        *factors.of_chances,
        *start_checks(traced),
        *map(as_probabilities, of_means),
    ):
        shared = assembler.code(check.paths)
        check_programs += [assembler.add(shared, row) for row in check.numbers]

    problem = Problem(
        axes=axes,
        steps=steps,
        fermionic=specification.fermionic,
        tape=assembler.tape(weights_of(sums + factors.sums, assembler), check_programs),
        dynamics=with_births(dynamics_of(traced, steps), births),
        births=births,
        kinds=factors.kinds(),
        injections=injections,
        observations=observations,
        supports=tuple(tuple(each or () for each in row) for row in traced.supports),
        birth_supports=birth_supports,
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
        simulator=runner,
        derived=derived,
    )
    thetas = trial_thetas(problem, parameters)
    entries = enumerate(specification.observations)
    own = {index: factors.checks[id(each)] for index, each in entries if id(each) in factors.checks}
    of_births = [BirthAuthority(problem, each, {}) for each in born.methods]
    authority = Authority(problem, traced, own, of_births)
    if is_new and not runner:
        authority.at_set_up(thetas, parameters.likely)
        check_signs(problem, traced, thetas)
    if unused:  # only now, since a misread timestep may seem not to use a parameter
        raise unused
    if runner:
        return problem
    try_out(problem, thetas, source_of(model.timestep))
    return replace(problem, authority=OverflowWatch(authority, model.actions))
