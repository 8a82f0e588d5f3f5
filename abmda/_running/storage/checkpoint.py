"""Where a run stands between two rounds, and the file that holds it."""

from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any, NamedTuple, Self

from abmda._errors import InputError
from abmda._jit import Floats, Ints
from abmda._running.settings import Settings
from abmda._running.storage.archive import Stored, read_arrays, write_arrays
from abmda._running.storage.draws import Extent
from abmda._running.storage.signature import Signature
from abmda._running.storage.summaries import Summaries
from abmda._samplers.chain import Phase
from abmda._samplers.interface import State
from abmda._samplers.states import nested, part

FILE, DRAWS_FILE = "run.npz", "draws.bin"
_KIND, _FORMAT = "checkpoint", 2


class Point(NamedTuple):
    """Where a chain stands, in terms that every release understands."""

    theta: Floats
    trajectory: Ints  # its `nonzeros`


@dataclass(frozen=True)
class Identity:
    """All that the draws depend on, besides the study."""

    sampler: str
    seed: int
    chains: int
    trajectories: int
    functions: list[str]
    moves: dict[str, bool] = field(default_factory=dict)  # as in `Settings.switched`

    def check(self, folder: Path, settings: Settings, functions: list[str]) -> None:
        """Refuse to resume as anything else."""
        asked = {**vars(settings), "functions": functions, "moves": settings.switched}
        for name, value in asked.items():
            if value not in (None, "auto", getattr(self, name)):
                cause = f"it was run with {name} {getattr(self, name)!r}, not {value!r}"
                raise refusal(folder, cause)


@dataclass(frozen=True)
class Checkpoint:
    """It is replaced at one stroke and never changed, so an interrupt always finds it whole."""

    identity: Identity
    choice: str  # why this sampler
    signature: Signature | None  # None in a run that is not stored
    release: str  # the states mean something only to this release,
    fingerprint: str  # and for this compiled problem
    states: list[State]
    points: list[Point | None]  # each chain's last draw, or before its first, where it stands
    phases: list[Phase]
    summaries: Summaries
    is_scouted: bool = False
    cells: list[int] | None = None  # as in Variables
    extent: Extent = field(default_factory=Extent)
    judge_at: int = 0  # the number of draws at which convergence is next judged,
    judged_for: float = 0.0  # against this target ESS
    warnings: list[list[str]] = field(default_factory=list)  # of each chain
    earlier_warnings: list[str] = field(default_factory=list)  # of the draws before its state
    seconds: dict[str, float] = field(default_factory=dict)

    def save(self, path: Path) -> None:
        assert self.signature
        facts: dict[str, Any] = {each.name: getattr(self, each.name) for each in fields(self)}
        facts |= {"identity": asdict(self.identity), "phases": [p.name for p in self.phases]}
        facts["signature"] = self.signature.facts()
        arrays = nested("tally", facts.pop("summaries").arrays())
        for chain, state in enumerate(facts.pop("states")):
            arrays |= nested(f"state{chain}", state)
        for chain, point in enumerate(facts.pop("points")):
            arrays |= nested(f"chain{chain}", point._asdict())
        write_arrays(path, _KIND, _FORMAT, facts, arrays)

    @staticmethod
    def read(path: Path) -> Stored:
        if not path.exists():
            raise InputError(
                f"{path.parent}: this is not the checkpoint of a run. Use --overwrite or "
                "another --out"
            )
        return read_arrays(path, _KIND, _FORMAT)

    @classmethod
    def of(cls, stored: Stored) -> Self:
        """From the present format."""
        facts, arrays = dict(stored.facts), stored.arrays
        with stored.reading():
            identity = Identity(**facts.pop("identity"))
            chains = range(identity.chains)
            return cls(
                identity=identity,
                signature=Signature.from_facts(facts.pop("signature")),
                states=[part(f"state{chain}", arrays) for chain in chains],
                points=[Point(**part(f"chain{chain}", arrays)) for chain in chains],
                phases=[Phase[name] for name in facts.pop("phases")],
                summaries=Summaries.from_arrays(part("tally", arrays)),
                extent=Extent(*facts.pop("extent")),
                **facts,
            )


def refusal(folder: Path, cause: str) -> InputError:
    return InputError(
        f"{folder}: cannot resume, because {cause}. Undo the change, or start again with "
        "--overwrite or another --out"
    )


def changed(folder: Path, what: str) -> InputError:
    return refusal(folder, f"parts of the study have changed: {what}")
