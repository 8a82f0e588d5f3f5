"""Warnings that an entry's readings do not fit their predictions, from their residuals."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from abmda._jit import Flags
from abmda._model.entries import Entry
from abmda._problem.problem import Problem
from abmda._results.residuals import Residuals
from abmda._results.text import number

# Each of three tests rejects a right model this often in one draw, over all entries. It must
# reject in half of the draws, which happens at most twice as often.
_LEVEL = 1e-4
# Many readings show any flaw, so it must also be large enough to matter.
_MOST_VARIANCE, _MOST_BIAS = 1.2, 0.25
_ADVICE = (
    "The model does not fit them, so its intervals are not to be trusted. Check the table, the "
    "fixed parameters and the priors"
)
_UNSURE = (
    "These results have not converged, which may be the whole cause. Judge the model when they have"
)
_NOISIER = {
    "binomial-count": ", or use an operator with more noise, such as negative-binomial-count",
    "poisson-count": ", or use an operator with more noise, such as negative-binomial-count",
    "negative-binomial-count": ", or allow more noise by a prior on its dispersion",
    "gaussian": ", or allow more noise by a prior on its sd",
}


def misfits(problem: Problem, residuals: Residuals, *, converged: bool = True) -> list[str]:
    """Chains that have yet to find the posterior fit badly under the right model too."""
    entries, readings = np.unique(residuals.entry), residuals.rows.max(axis=1, initial=0).sum()
    warnings = []
    for index in entries:
        entry = problem.observation_entries[index]
        mine = Residuals(*(field[residuals.entry == index] for field in residuals))
        findings = [*_of_all(mine, _LEVEL / len(entries)), *_of_one(entry, mine, readings)]
        if findings:
            advice = _ADVICE + _NOISIER.get(entry.name, "") if converged else _UNSURE
            warnings.append(
                f"{entry.source}: readings lie outside their predictions under {entry.name}: "
                f"{'; '.join(findings)}. {advice}."
            )
    return warnings


def _of_all(residuals: Residuals, level: float) -> Iterator[str]:
    rows = np.maximum(residuals.rows.sum(axis=0), 1)
    mean, square = residuals.total.sum(axis=0) / rows, residuals.squares.sum(axis=0) / rows
    variance = square - mean**2
    if _mostly((variance > _MOST_VARIANCE) & (special.chdtrc(rows, rows * variance) < level)):
        yield f"they scatter at least {np.median(variance) ** 0.5:.1f} times as widely as predicted"
    if _mostly((abs(mean) > _MOST_BIAS) & (2 * special.ndtr(-abs(mean) * rows**0.5) < level)):
        yield f"on the whole they are too {'high' if np.median(mean) > 0 else 'low'}"


def _of_one(entry: Entry, residuals: Residuals, readings: float) -> Iterator[str]:
    # A long table of real readings always has a few odd ones, which do not sway the posterior.
    # So the bar rises with the square of its length, where chance alone would need the length.
    if _mostly(2 * max(readings, 1) ** 2 * residuals.tail.min(axis=0) < _LEVEL):
        worst = np.unravel_index(residuals.tail.argmin(), residuals.tail.shape)
        row, reading = int(residuals.row[worst]), residuals.reading[worst]
        # A filter's table may have been rewritten since.
        written = entry.readings if entry.parts is None else entry.parts
        is_there = written is not None and reading in written[row : row + 1]
        place = entry.where(row).removeprefix(entry.source).removeprefix(", ") if is_there else ""
        yield (
            f"{place or 'one'} has {number(reading)} where about "
            f"{number(residuals.centre[worst], 3)} is expected"
        )


def _mostly(rejects: Flags) -> bool:
    return bool(rejects.any()) and 2 * int(rejects.sum()) >= len(rejects)
