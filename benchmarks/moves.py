"""What each move gains: the slowest variable's effective draws a CPU second, with it and without.

    python benchmarks/moves.py ../shared                    # every case, in an hour or two
    python benchmarks/moves.py ../shared town eyam --moves theta-random-walk --seconds 10

Starts and warm-up count. A gain is the rate with the move over the rate without it. Two runs with
the same moves also differ, by the `noise` that is printed, so a smaller gain shows nothing.
"""

import argparse
import math
import time
from collections import defaultdict
from pathlib import Path

import numpy as np

import abmda
from abmda._problem.problem import Problem
from abmda._results.diagnostics import effective_size
from abmda._samplers.chain import Chain
from abmda._samplers.choose import choose_sampler
from abmda._samplers.interface import Sampler
from abmda._samplers.switches import MOVES, Switches

_WORTH_KEEPING = 1.2
_PATIENCE = 6  # times the seconds asked for, after which a chain that has no draws is given up
_FEWEST_DRAWS = 40
_CELLS = 64  # spread over the occupancy, since some moves do nothing for the totals


def one_chain(
    problem: Problem, sampler: Sampler, seed: int, seconds: float
) -> tuple[np.ndarray, float, set[str]]:
    """Its draws [draw, variable], the CPU seconds that they took, and the moves that it tried."""
    began, chain, rows = time.process_time(), Chain(problem, sampler, seed), list[list[float]]()
    while time.process_time() - began < seconds * (1 if len(rows) >= _FEWEST_DRAWS else _PATIENCE):
        if chain.advance():
            cells = chain.occupancy().ravel()
            sums = np.add.reduceat(cells, np.arange(0, len(cells), len(cells) // _CELLS + 1))
            rows.append([*chain.theta, *chain.statistics(), *sums])
    return np.array(rows, float), time.process_time() - began, set(chain.tries())


def rates(
    problem: Problem, sampler: Sampler, seeds: range, seconds: float
) -> tuple[np.ndarray, set[str]]:
    """Each variable's effective draws a second over the chains, and the moves that they tried."""
    draws, spent, tried = zip(
        *(one_chain(problem, sampler, s, seconds) for s in seeds), strict=True
    )
    if (length := min(map(len, draws))) < _FEWEST_DRAWS:
        return np.zeros(1), set().union(*tried)
    # A chain that made more draws is thinned to the common length, so that its time is not wasted.
    even = np.array([each[np.linspace(0, len(each) - 1, length).astype(int)] for each in draws])
    sizes = np.array([effective_size(each) for each in even.transpose(2, 0, 1)])
    return np.nan_to_num(sizes) / sum(spent), set().union(*tried)


def gains_on(case: Path, given: argparse.Namespace) -> dict[str, float]:
    problem = abmda.load(case / "run.toml")._compile()
    sampler = choose_sampler(problem, given.sampler).sampler
    Chain(problem, sampler, 0).warm_up(6)  # loads the kernels
    seeds = range(1, 1 + given.chains)
    first, tried = rates(problem, sampler, seeds, given.seconds)
    again, _ = rates(problem, sampler, range(101, 101 + given.chains), given.seconds)
    if not (first.any() and again.any()):
        print(f"{case.name}: too few draws; give it more --seconds")
        return {}
    # A sum of cells that is nearly always 0 would decide the least rate by chance.
    watched = (np.minimum(first, again) > 0) & (np.abs(np.log((first + 1e-9) / (again + 1e-9))) < 1)
    both = first[watched].min(), again[watched].min()
    usual, found = math.sqrt(math.prod(both)), {}
    print(f"{case.name} by {sampler.name}: {usual:.1f} a second, noise {max(both) / min(both):.2f}")
    for name, move in MOVES.items():
        is_used = (move.part_of or name) in tried
        if not (is_used and move.can_be_off and name in (given.moves or MOVES)):
            continue
        sampler.switches = Switches(frozenset({name}))
        try:
            without = rates(problem, sampler, seeds, given.seconds)[0]
        except abmda.AbmdaError as error:
            print(f"  {name:<24}needed: {error}", flush=True)
            found[name] = math.inf
            continue
        least = without[watched].min() if without.any() else 0.0
        found[name] = usual / least if least else math.inf
        print(f"  {name:<24}{found[name]:6.2f}", flush=True)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shared", type=Path)
    parser.add_argument("cases", nargs="*")
    parser.add_argument("--moves", nargs="+", choices=list(MOVES), metavar="MOVE")
    parser.add_argument("--sampler", default="auto")
    parser.add_argument("--seconds", type=float, default=5.0, help="of each chain")
    parser.add_argument("--chains", type=int, default=2)
    given, gains = parser.parse_args(), defaultdict[str, dict[str, float]](dict)
    cases = [each.parent for each in sorted((given.shared / "cases").glob("*/run.toml"))]
    for case in (each for each in cases if each.name in (given.cases or [each.name])):
        try:
            for name, gain in gains_on(case, given).items():
                gains[name][case.name] = gain
        except abmda.AbmdaError as error:
            print(f"{case.name}: {str(error).splitlines()[0]}")
    print(
        "\n| Move | Cases | Least gain | Greatest gain | On | Needed for |\n" + "| --- " * 6 + "|"
    )
    for name, by_case in gains.items():
        best, needed = max(by_case, key=by_case.__getitem__), MOVES[name].needed_for
        needed = needed or ("" if by_case[best] >= _WORTH_KEEPING else "nothing: it does not pay")
        row = (
            name,
            len(by_case),
            f"{min(by_case.values()):.2f}",
            f"{by_case[best]:.2f}",
            best,
            needed,
        )
        print("|", " | ".join(map(str, row)), "|")


if __name__ == "__main__":
    main()
