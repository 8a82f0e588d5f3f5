"""Multi-state capture-recapture: the Arnason-Schwarz model."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from abmda import Agent, Individuals, InputError, Model, World
from abmda_ecology.individuals import Effects


class MultistateRecapture(Model):
    """Each of the `individuals` is a marked animal, in one of the `states` while it lives.

    In a step, one in state A survives with probability `survival_A`, and then moves to B with
    probability `move_A_B`. Each of the `covariates` acts on the log odds of surviving. An animal
    is injected at its first capture.
    """

    def __init__(
        self, individuals: Individuals, states: Sequence[str | int], covariates: Sequence[str] = ()
    ) -> None:
        if not isinstance(states, list | tuple | range) or not states:
            raise InputError(f'states must be a list of labels, such as ["A", "B"], not {states!r}')
        self.effects = Effects(individuals, covariates)
        self.states = {f"to_{state}": state for state in states}
        self.axes = {**individuals.axes, "state": tuple(states)}
        self.actions = ("die", *self.states)
        names = [f"survival_{state}" for state in states]
        names += [f"move_{a}_{b}" for a in states for b in states if a != b]
        self.parameters = dict.fromkeys(names + self.effects.parameters("survival"))

    def timestep(self, agent: Agent, world: World, p: Any) -> dict[str, Any]:
        here = agent.state
        survives = self.effects.chance(agent, p, "survival", p[f"survival_{here}"])
        moves = {
            to: p[f"move_{here}_{state}"] for to, state in self.states.items() if state != here
        }
        moves[f"to_{here}"] = 1 - sum(moves.values())
        return {"die": 1 - survives, **{to: survives * chance for to, chance in moves.items()}}

    def effect(self, agent: Agent, action: str) -> list[Agent]:
        return [] if action == "die" else [agent.replace(state=self.states[action])]


def capture_tables(
    histories: pd.DataFrame, states: Sequence[str | int]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The table of first captures, to inject, and that of all later occasions, to observe.

    The first column of `histories` labels the animals, and each other is an occasion, from t = 0.
    A cell is the state in which the animal was seen, 0 if it was not, or empty if nobody looked.
    At a first capture it may be `?`, which the injection's `chances` then settle.
    """
    axis, labels = histories.columns[0], {str(state): state for state in states}
    if "0" in labels:
        raise InputError("0 means not seen, so it cannot be a state")
    first, later = [], []
    for row, (animal, *cells) in enumerate(histories.itertuples(index=False)):
        is_marked = False
        for t, cell in enumerate(cells):
            seen = "" if pd.isna(cell) else str(cell).strip().removesuffix(".0")
            if seen not in (*labels, "", "0", *["?"] * (not is_marked)):
                raise InputError(
                    f"the histories, row {row}: {histories.columns[t + 1]} = {cell!r} is not 0 or "
                    f"one of the states {', '.join(labels)}"
                )
            if is_marked and seen:
                later += [(animal, t, state, int(seen == text)) for text, state in labels.items()]
            elif seen not in ("", "0"):
                first.append((animal, t, labels.get(seen, "*")))
                is_marked = True
    columns = [axis, "t", "state"]
    return pd.DataFrame(first, columns=columns), pd.DataFrame(later, columns=[*columns, "count"])
