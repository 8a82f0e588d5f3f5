"""The progress display: a live table on a terminal, and a line now and then in a log."""

import math
from collections.abc import Mapping
from time import monotonic
from typing import Self

from rich.console import Console, Group
from rich.live import Live
from rich.spinner import Spinner
from rich.table import Table
from rich.text import Text

from abmda._results.diagnostics import MOST_R_HAT, Diagnosis
from abmda._results.text import printable
from abmda._running.compiling import CompileNotice

_MOST_ROWS = 10
_LOG_SECONDS = 10
_COMPILING = "Compiling the kernels that this needs, once. `abmda compile` does them all ahead."


class Progress:
    def __init__(self, quiet: bool) -> None:
        self.quiet = quiet
        self._console = Console(stderr=True, force_jupyter=False, quiet=quiet)
        self._is_live = self._console.is_interactive and not quiet
        self._spinner, self._began = Spinner("line"), monotonic()
        self._line = ""
        self._tables: list[Table] = []
        self._logged = ("", -math.inf)
        self._notice = CompileNotice(lambda: self.say(_COMPILING))
        self._live = Live(
            console=self._console, transient=True, redirect_stdout=False, get_renderable=self._draw
        )

    def __enter__(self) -> Self:
        self._notice.__enter__()
        if self._is_live:
            self._live.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._live.stop()
        self._notice.__exit__()

    def say(self, text: str) -> None:
        """Print a line that stays."""
        self._console.print(Text(printable(text)), soft_wrap=True)

    def show(
        self,
        stage: str,
        detail: str = "",
        diagnoses: Mapping[str, Diagnosis] | None = None,
        target_ess: float = 0,
    ) -> None:
        self._line = printable(f"{stage}: {detail}" if detail else stage)
        if self._is_live:
            self._tables = [_table(diagnoses, target_ess)] if diagnoses else []
        elif stage != self._logged[0] or monotonic() - self._logged[1] >= _LOG_SECONDS:
            self._logged = (stage, monotonic())
            self.say(self._timed_line() + (_worst(diagnoses, target_ess) if diagnoses else ""))

    def _timed_line(self) -> str:
        return f"{monotonic() - self._began:4.0f} s  {self._line}"

    def _draw(self) -> Group:
        self._spinner.update(text=Text(self._timed_line()))
        return Group(self._spinner, *self._tables)


def _worst(diagnoses: Mapping[str, Diagnosis], target_ess: float) -> str:
    judged = [each for each in diagnoses.values() if not math.isnan(each.ess)]
    stuck = sum(each.stuck for each in diagnoses.values())
    text = f", {stuck} not moving" if stuck else ""
    if judged:
        ess, r_hat = min(each.ess for each in judged), max(each.r_hat for each in judged)
        text = f", least ESS {ess:.0f} of {target_ess:.0f}, greatest R̂ {r_hat:.3f}{text}"
    return text


def _table(diagnoses: Mapping[str, Diagnosis], target_ess: float) -> Table:
    """The variables that are furthest from converging."""
    table = Table("", box=None, header_style="bold")
    for heading in ("mean", "sd", f"ESS of {target_ess:.0f}", "R̂"):
        table.add_column(heading, justify="right")
    slowest = sorted(diagnoses, key=lambda k: (diagnoses[k].ess >= 0 and diagnoses[k].ess, k))
    for name in (each for each in diagnoses if each in slowest[:_MOST_ROWS]):
        mean, sd, ess, r_hat, *_ = diagnoses[name]
        verdicts = [Text("not moving" if sd == 0 else "", "yellow")]
        if not math.isnan(ess):
            verdicts = [
                Text(f"{ess:.0f}", "green" if ess >= target_ess else "yellow"),
                Text(f"{r_hat:.3f}", "green" if r_hat <= MOST_R_HAT else "yellow"),
            ]
        table.add_row(Text(printable(name)), f"{mean:.4g}", f"{sd:.3g}", *verdicts)
    if len(diagnoses) > _MOST_ROWS:
        table.add_row(f"and {len(diagnoses) - _MOST_ROWS} more")
    return table
