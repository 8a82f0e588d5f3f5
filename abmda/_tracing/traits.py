"""What is traced of a model's traits before its timestep is."""

from typing import NamedTuple

import numpy as np

from abmda._jit import Floats, Ints
from abmda._tracing.region import Domain
from abmda._tracing.tracer import Tracer
from abmda._tracing.trait_effects import TraitEffects, hull_of
from abmda._tracing.trait_starts import TraitStart, trace_starts

_EXAMPLES = 96
_REACHES = (0.0, 1.0, 0.0, 5.0, 0.0, 30.0)  # from a start, in spreads of the starts


class TracedTraits(NamedTuple):
    starts: list[TraitStart]
    start_of: Ints  # [state, trait]
    effects: TraitEffects
    examples: Floats  # [example, trait]: values that the traits can have, drawn widely


def trace_traits(tracer: Tracer) -> TracedTraits:
    """It leaves the traits' ranges with the tracer."""
    (starts, start_of), effects = trace_starts(tracer), TraitEffects(tracer)
    by_trait = [[x for x in starts if x.trait == k] for k in range(len(tracer.axes.traits))]
    effects.settle_domains([hull_of([x.domain for x in each]) for each in by_trait])
    rng = np.random.default_rng(0)
    examples = [_examples(*each, rng) for each in zip(by_trait, tracer.trait_domains, strict=True)]
    return TracedTraits(starts, start_of, effects, np.column_stack(examples))


def _examples(starts: list[TraitStart], domain: Domain, rng: np.random.Generator) -> Floats:
    drawn = rng.choice(np.concatenate([each.examples for each in starts]), _EXAMPLES)
    spread = min(max(np.subtract(*np.percentile(drawn, [75, 25])), 1), domain.high - domain.low)
    values = drawn + spread * np.resize(_REACHES, _EXAMPLES) * rng.normal(size=_EXAMPLES)
    return (values.round() if domain.whole else values).clip(domain.low, domain.high)
