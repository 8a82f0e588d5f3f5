"""Where a run stands between two rounds, and the file that holds it."""

from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any, Self

from abmda._errors import InputError
from abmda._problem.problem import Problem
from abmda._running.draws import Extent
from abmda._running.settings import Settings
from abmda._running.store import read_arrays, write_arrays
from abmda._running.tally import Tally
from abmda._samplers.chain import Phase
from abmda._samplers.interface import State
from abmda._samplers.states import nested, part

FILE, DRAWS_FILE = "run.npz", "draws.bin"
_KIND, _FORMAT = "checkpoint", 1
_INSTEAD = "Undo the change, or start again with --overwrite or another --out"


@dataclass(frozen=True)
class Identity:
    """All that the draws depend on."""

    fingerprint: str
    sampler: str
    seed: int
    chains: int
    trajectories: int
    functions: list[str]

    def check(self, path: Path, problem: Problem, settings: Settings, functions: list[str]) -> None:
        """Refuse to resume as anything else."""
        if problem.fingerprint != self.fingerprint:
            raise InputError(
                f"{path}: cannot resume, because the model, the parameters, the data or the "
                f"statistics have changed. {_INSTEAD}"
            )
        asked = {**asdict(settings), "functions": functions}
        for name, value in asked.items():
            if value not in (None, "auto", getattr(self, name)):
                raise InputError(
                    f"{path}: cannot resume, because it was run with {name} "
                    f"{getattr(self, name)!r}, not {value!r}. {_INSTEAD}"
                )


@dataclass(frozen=True)
class Checkpoint:
    """It is replaced at one stroke and never changed, so an interrupt always finds it whole."""

    identity: Identity
    choice: str  # why this sampler
    states: list[State]
    phases: list[Phase]
    tally: Tally
    is_scouted: bool = False
    cells: list[int] | None = None  # as in Watch
    extent: Extent = field(default_factory=Extent)
    judge_at: int = 0  # the number of draws at which convergence is next judged,
    judged_for: float = 0.0  # against this target ESS
    warnings: list[list[str]] = field(default_factory=list)  # of each chain
    seconds: dict[str, float] = field(default_factory=dict)

    def save(self, path: Path) -> None:
        facts: dict[str, Any] = {each.name: getattr(self, each.name) for each in fields(self)}
        facts |= {"identity": asdict(self.identity), "phases": [p.name for p in self.phases]}
        arrays = nested("tally", facts.pop("tally").arrays())
        for chain, state in enumerate(facts.pop("states")):
            arrays |= nested(f"chain{chain}", state)
        write_arrays(path, _KIND, _FORMAT, facts, arrays)

    @classmethod
    def load(cls, path: Path) -> Self:
        if not path.exists():
            raise InputError(
                f"{path.parent}: this is not the checkpoint of a run. Use --overwrite or "
                "another --out"
            )
        facts, arrays = read_arrays(path, _KIND, _FORMAT)
        try:
            identity = Identity(**facts.pop("identity"))
            return cls(
                identity=identity,
                states=[part(f"chain{chain}", arrays) for chain in range(identity.chains)],
                phases=[Phase[name] for name in facts.pop("phases")],
                tally=Tally.from_arrays(part("tally", arrays)),
                extent=Extent(*facts.pop("extent")),
                **facts,
            )
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"{path}: is damaged ({error!r})") from error
