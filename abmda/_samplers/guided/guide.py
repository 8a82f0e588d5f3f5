"""All that the kernels read and write for one value of θ."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from abmda._jit import Flags, Floats, Ints
from abmda._problem.arrays import Factors, Kinds, Tables, Tape
from abmda._problem.joint import Joint
from abmda._problem.problem import Problem
from abmda._samplers.guided.stages import SEEDS, Source, Stages

SCARCE = 25.0  # agents of the reference, in one cell
LONGEST_TABLE = 128  # of the values of one choice


class ReferencePath(NamedTuple):
    """The real-valued path that the guide expects. It need not be continuous."""

    layers: Floats
    flow: Floats  # [edge]
    share: Floats  # [edge]: of its source's agents, even if that has next to none
    whole: Floats  # those three are views of this


class EdgeLaws(NamedTuple):
    """The model's own laws at θ, and at the reference where they depend on counts."""

    chance: Floats  # [edge]
    slope: Floats  # [source][slot, edge]: the derivative of the chance
    # An injected number is guided as if it were `unit` times a binomial, with `size` at most.
    size: Floats  # [source]
    unit: Floats


class Quadratics(NamedTuple):
    """What stands for the log likelihood of later readings. Each is in counts less the reference's.

    For a layer v it is `linear @ v - v @ square @ v / 2`. For a choice it is
    `g ε - curvature ε² / 2`, where ε is the number chosen less its tilted mean, and g is
    `gradient - row @ v` for the layer v that the choices so far lead us to expect.
    """

    tilt: Floats  # [edge]: multiplies the chance
    gradient: Floats  # [choice]
    curvature: Floats
    row: Floats
    linear: Floats
    square: Floats
    reading: Floats  # [reading, (gradient, curvature)]
    to_come: Floats  # [stage]: the constant that goes with a layer's quadratic


class GuideScratch(NamedTuple):
    chance: Floats  # [a source's edge]
    other: Floats
    weight: Floats  # [a stage's edge]
    tilted: Floats
    deviation: Floats  # [place]
    centre: Floats  # the reference's layer
    scarcity: Floats
    direction: Floats
    linear: Floats
    square: Floats  # [place * place]
    product: Floats
    jacobian: Floats
    table: Floats
    plain: Floats
    registers: Floats
    moments: Floats  # [kind, (mean, variance)] of an injected number; NaN until it is needed
    sums: Floats  # [4, a joint reading's sum]
    hessian: Floats  # [sum, sum]
    seen: Ints  # [program]: a source whose chances it has given, or -1


class Witness(IntEnum):
    """Places in the record of the last stage at which a draw met invalid probabilities."""

    STAGE = 0  # or -1
    LAYER = 1  # from here on, the layer before it


class Guide(NamedTuple):
    stages: Stages
    tape: Tape
    kinds: Kinds
    injections: Factors
    observations: Factors
    joint: Joint
    tables: Tables
    reference: ReferencePath
    laws: EdgeLaws
    quadratics: Quadratics
    scratch: GuideScratch
    witness: Floats
    vital: Flags  # [layer's count]: see `extinction`


def new_guide(problem: Problem, stages: Stages, vital: Flags) -> Guide:
    edges, sources, counts = len(stages.label), len(stages.kind), len(stages.state)
    choices, width = edges - sources, widest(stages)
    of_source = np.diff(stages.edge_start).max(initial=0)
    of_stage = np.diff(stages.edge_start[stages.source_start]).max(initial=0)
    labels = np.diff(problem.joint.input_start).max(initial=2)

    zeros, whole = np.zeros, np.zeros(counts + 2 * edges)
    size = np.where(stages.kind == Source.BROOD, SEEDS, 0.0)
    layers, flow, share = np.split(whole, [counts, counts + edges])
    return Guide(
        stages,
        problem.tape,
        problem.kinds,
        problem.injections,
        problem.observations,
        problem.joint,
        problem.tables(np.full(len(problem.parameters), np.nan)),
        ReferencePath(layers, flow, share, whole),
        EdgeLaws(zeros(edges), zeros(stages.slope_start[-1]), size, np.ones(sources)),
        Quadratics(
            tilt=np.ones(edges),
            gradient=zeros(choices),
            curvature=zeros(choices),
            row=zeros(stages.row_start[-1]),
            linear=zeros(counts),
            square=zeros(stages.square_start[-1]),
            reading=zeros((len(stages.reading_place), 2)),
            to_come=zeros(len(stages.time)),
        ),
        GuideScratch._make(
            [
                *map(zeros, [of_source] * 2 + [of_stage] * 2 + [width] * 5 + [width**2] * 3),
                *zeros((2, LONGEST_TABLE)),
                zeros(problem.tape.registers),
                zeros((len(problem.kinds.program), 2)),
                zeros((4, labels)),
                zeros((labels, labels)),
                zeros(len(problem.tape.entry), np.int64),
            ]
        ),
        np.full(Witness.LAYER + width, -1.0),
        vital,
    )


def widest(stages: Stages) -> int:
    return int(np.diff(stages.layer_start).max(initial=0))
