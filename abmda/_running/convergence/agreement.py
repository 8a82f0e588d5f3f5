"""Whether the chains agree about the agents, which a run reports whatever statistics it declares.

Chains in different modes can agree on every parameter. So R̂ is also taken of the totals at each
time and of every cell. These are thousands of numbers, some of which mix slowly and harmlessly, so
the bars are lower than for a declared variable, and no number of effective draws is asked for.
"""

from typing import NamedTuple

import numpy as np

from abmda._jit import Floats
from abmda._problem.problem import Problem
from abmda._results.bands import Series
from abmda._results.sample import Sketcher
from abmda._results.text import number
from abmda._running.storage.summaries import Summaries

_MOST_FOR_TOTALS, _MOST_FOR_CELLS = 1.05, 1.3
_FEWEST_DRAWS = 8  # of a chain


class Agreement(NamedTuple):
    """Of the number on which the chains agree least."""

    r_hat: float = 1.0
    warning: str = ""  # if they disagree


def agreement_on_totals(sketcher: Sketcher, problem: Problem, summaries: Summaries) -> Agreement:
    """From the draws that were kept as sketches. A logarithm tames an outbreak's heavy tail."""
    sketches, chains = summaries.sketches, len({chain for chain, _ in summaries.sketches.rows})
    if len(sketches.rows) < _FEWEST_DRAWS * max(chains, 1):
        return Agreement()
    totals = sketcher.over_time(sketches.by_chain(sketches.width(sketcher.width), chains)[1])
    half = totals.shape[1] // 2
    halves = np.concatenate([totals[:, :half], totals[:, -half:]])
    logs = np.sign(halves) * np.log1p(abs(halves))
    logs -= logs[0, 0]  # so that a constant has no variance at all
    r_hat = _r_hat(logs.mean(axis=1), logs.var(axis=1).mean(axis=0))
    t, series = np.unravel_index(r_hat.argmax(), r_hat.shape)
    name = f"the total of {Series(problem.axes).names[series]} at t = {t}"
    return _judged(name, r_hat.max(), _MOST_FOR_TOTALS, halves[:, :, t, series].mean(axis=1))


def agreement_on_cells(
    problem: Problem, summaries: Summaries, draws: int, chains: int
) -> Agreement:
    """From each chain's mean occupancy. Each has made so many `draws`."""
    # After an earlier release's checkpoint, the chains' own sums hold only the later draws.
    means = summaries.chain_means(max(draws / 2, _FEWEST_DRAWS))
    if len(means) < 2:
        return Agreement()
    r_hat = _r_hat(means, summaries.moments(draws * chains)[1].ravel() ** 2 - means.var(axis=0))
    t, state = divmod(int(r_hat.argmax()), problem.states)
    name = f"the agents with {problem.axes.describe(state)} at t = {t}"
    return _judged(name, r_hat.max(), _MOST_FOR_CELLS, means[:, r_hat.argmax()])


def _r_hat(means: Floats, within: Floats) -> Floats:
    """From each chain's mean, along axis 0, and the mean of the chains' variances."""
    between = np.where(np.ptp(means, axis=0) > 0, means.var(axis=0, ddof=1), 0)
    return np.sqrt(1 + between / np.maximum(within, 1e-6 * between + 1e-300))


def _judged(name: str, r_hat: float, most: float, means: Floats) -> Agreement:
    warning = (
        f"the chains disagree about {name}: their means go from {number(means.min(), 4)} to "
        f"{number(means.max(), 4)}, and R̂ is {r_hat:.2f}. They may be in different modes. Run them "
        "for longer, and if R̂ stays high, do not rely on the agents' numbers"
    )
    return Agreement(float(r_hat), warning * bool(r_hat > most))
