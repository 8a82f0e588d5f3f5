"""Every move by name, and which of them a run has switched off or added."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from abmda._errors import InputError, unknown

Propose = Callable[..., Any]  # a user's move of θ, as in `theta.added`


class Listed(NamedTuple):
    sampler: str  # that has the move, or "any"
    does: str
    needed_for: str = ""  # what a chain may never reach without it
    can_be_off: bool = True
    part_of: str = ""  # the move whose tries count for it, if it is only a refinement of that


MOVES = {
    "theta-slice": Listed("any", "Slices θ along each axis of its density given the trajectory"),
    "theta-elliptical-slice": Listed("any", "Slices a group of parameters around a fit"),
    "theta-independence": Listed(
        "any", "Proposes θ from a fit to its modes", "other modes of the parameters"
    ),
    "theta-random-walk": Listed("any", "Proposes a Gaussian step of θ"),
    "theta-from-prior": Listed(
        "any", "Proposes one parameter from its prior", "other modes of the parameters"
    ),
    "theta-hamiltonian": Listed("any", "Follows the gradient of θ's density"),
    "theta-interweaving": Listed(
        "any", "Slices hyperparameters, centred and not", "the neck of a hierarchy's funnel"
    ),
    "theta-non-centred": Listed("any", "Proposes a hyperparameter, and its descendants follow"),
    "theta-surrogate": Listed("any", "Proposes the end of a cheap chain on a fit to the evidence"),
    "theta-across-branch": Listed(
        "any", "Proposes θ and a trajectory from the prior", "the other side of a branch on θ"
    ),
    "whole-trajectory": Listed(
        "any", "Proposes a trajectory from the prior", "outcomes that no small change joins"
    ),
    "plant": Listed("lineage", "Injects an agent, or removes a tree", "other numbers of agents"),
    "replant": Listed("lineage", "Replaces a tree", "other places for a fixed number of agents"),
    "regrow": Listed("lineage", "Redraws an action and what follows", "other actions"),
    "exchange": Listed("lineage", "Shuffles the parents of the agents in a cell"),
    "repin": Listed("lineage", "Redraws which agents were observed", "other observed agents"),
    "detach": Listed("lineage", "Cuts or joins an observed line", "other pasts of observed agents"),
    "extend": Listed(
        "lineage", "Lengthens or shortens a cut line", "other pasts of observed agents"
    ),
    "displace": Listed("lineage", "Seats a cut line in place of another"),
    "shift": Listed("lineage", "Moves an observed line to another cell", "other cells of a region"),
    "cross": Listed("lineage", "Lets two observed lines trade parents"),
    "redraw": Listed("lineage", "Redraws an injected agent's trait", "other values of traits"),
    "splice": Listed("lineage", "Lets two lines with traits trade a stretch"),
    "relay": Listed(
        "lineage", "Moves many lines round a ring", "other flows round a ring of cells"
    ),
    "informed-step": Listed("basis", "Changes one count by 1", "trajectories that no route joins"),
    "route": Listed("basis", "Redraws one agent's past, future or line of descent"),
    "crowd-route": Listed("basis", "Moves many agents along one path"),
    "long-step": Listed("basis", "Changes one count by any amount"),
    "guided-transport": Listed("basis", "Moves a crowd through the noise that drives it"),
    "guided-particles": Listed("basis", "Redraws a crowd by a conditional particle filter"),
    "local-sweep": Listed(
        "basis", "Takes a crowd's steps and routes", "the tails that a crowd's guide leaves out"
    ),
    "particle-filter": Listed("particle", "Proposes another run of the filter", can_be_off=False),
    "extinction-guard": Listed(
        "basis", "Favours particles in which a scarce line lives on", part_of="guided-particles"
    ),
    "exact-draw": Listed("forward-backward", "Draws each component afresh", can_be_off=False),
    "block-scan": Listed("forward-backward", "Redraws each block's history", can_be_off=False),
    "near-scan": Listed("forward-backward", "Redraws histories only near others' events"),
    "mirroring": Listed("forward-backward", "Overrelaxes a near scan", part_of="near-scan"),
    "trade": Listed(
        "forward-backward", "Redraws two blocks together", "other ways to meet an exact total"
    ),
    "detour": Listed(
        "forward-backward", "Redraws a few neighbours together", "histories that need each other"
    ),
}


@dataclass(frozen=True)
class Switches:
    off: frozenset[str] = frozenset()
    added: tuple[tuple[str, Propose], ...] = ()

    @classmethod
    def of(
        cls, moves: Mapping[str, bool | Propose], offered: Mapping[str, Callable[[], Propose]]
    ) -> "Switches":
        """From a run's `moves`. `offered` finds each of the plugins' moves, by name."""
        added = []
        for name, wish in sorted(moves.items()):
            if name in MOVES and callable(wish):
                raise InputError(
                    f"abmda has a move named {name!r} already: give yours another name"
                )
            if name in MOVES and not (wish or MOVES[name].can_be_off):
                raise InputError(f"{name} cannot be switched off: it is the sampler's whole sweep")
            if not (name in MOVES or name in offered or callable(wish)):
                raise InputError(f"{unknown('move', name, [*MOVES, *offered])}. See `abmda moves`")
            if wish and name not in MOVES:
                added.append((name, wish if callable(wish) else offered[name]()))
        return cls(frozenset(name for name, wish in moves.items() if not wish), tuple(added))

    def allows(self, name: str) -> bool:
        return name not in self.off

    def warnings(self, sampler: str) -> list[str]:
        return [
            f"the move {name} was switched off, so the chains may have missed {move.needed_for}"
            for name, move in MOVES.items()
            if name in self.off and move.needed_for and move.sampler in (sampler, "any")
        ]
