"""What a result says about how it was made."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True, kw_only=True)
class Record:
    """Each field is a key of summary.json. Text is in whole sentences, for the user to read."""

    sampler: str  # or a filter's method
    seed: int
    converged: bool
    seconds: Mapping[str, float]  # setup, warmup and sampling
    command: str = "run"  # or "filter"
    # Why it ended: converged, seconds, draws, stuck or interrupted; or finished or collapsed.
    stopped: str = ""
    choice: str = ""  # why this sampler
    settings: Mapping[str, Any] = field(default_factory=dict)  # options that the user can set
    target_ess: float = 400
    moves: Mapping[str, Mapping[str, int]] = field(default_factory=dict)  # tried and accepted
    constant: Sequence[str] = ()  # the variables that the constraints fix
    # The highest R̂ among the agents' `totals` and their `cells`, if the variables have converged.
    agents_r_hat: Mapping[str, float] = field(default_factory=dict)
    # The `log` of the marginal likelihood and its standard `error`, if the sampler can give them,
    # and a digest of the `readings` that it is of.
    evidence: Mapping[str, Any] = field(default_factory=dict)
    warnings: Sequence[str] = ()
    approximations: Sequence[str] = ()  # of a filter: what is not exact
    collapse: str = ""  # of a filter: when and why
    run_file: str = ""  # its absolute path, if the study came from one
    run_file_text: str = ""
    from_python: bool = False  # so that advice names keywords, and not flags
    has_checkpoint: bool = True
