"""What a sampler offers if it sums out the trajectory of each independent component."""

from typing import Protocol, runtime_checkable

from abmda._jit import Floats, Ints


@runtime_checkable
class SummingSampler(Protocol):
    def independent_components(self) -> Ints | None:
        """Each state's component, or -1 if no agent gets there. None if they read each other."""


class SummingWalker(Protocol):
    def log_evidence_by_component(self) -> Floats:
        """log P(a component's observations | θ), for each. It changes no later draw."""
