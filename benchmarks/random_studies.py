"""Holds abmda against an independent oracle on many random studies. tests/studies says how.

    python benchmarks/random_studies.py 0 2000 --processes 2
    python benchmarks/random_studies.py 0 1000 --with "size=crowd" --checks simulate prior
    python benchmarks/random_studies.py 17

It exits 1 if a check fails. To try another release, put that first on PYTHONPATH.
"""

import argparse
import functools
import shlex
import sys
import time
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import abmda

# This follows the import of abmda, so that the studies are this tree's whichever release is tried.
sys.path.insert(0, str(Path(__file__).parents[1]))

from tests.studies.checks import CHECKS, SAMPLERS, examine
from tests.studies.design import features_of, pairs_of, wanted_pairs
from tests.studies.features import FACTORS

Features = dict[str, str]
Tried = tuple[int, Features, list[Any], float]  # a seed, its features, outcomes and CPU-seconds


def feature(text: str) -> tuple[str, str]:
    factor, _, level = text.partition("=")
    if level not in FACTORS.get(factor, ()):
        raise argparse.ArgumentTypeError(f"choose from {list(FACTORS.get(factor, FACTORS))}")
    return factor, level


def read_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    features: dict[str, Any] = {"type": feature, "nargs": "+", "metavar": "FACTOR=LEVEL"}
    add("first", type=int, help="the first seed")
    add("end", type=int, nargs="?", help="the seed after the last")
    add("--processes", type=int, default=1)
    add("--with", dest="needed", default=[], help="only seeds with all of these", **features)
    add("--without", default=[], help="only seeds with none of these", **features)
    add("--set", default=[], help="change these, to find what a failure needs", **features)
    add("--checks", nargs="+", choices=list(CHECKS), default=list(CHECKS))
    add("--all-samplers", action="store_true", help="not just each study's own")
    add("--seconds", type=float, default=3, help="for a quick run; 0 sets no limit")
    add("--verbose", action="store_true", help="print every outcome")
    return parser.parse_args()


def try_seed(options: argparse.Namespace, seed: int) -> Tried:
    began, features = time.process_time(), features_of(seed) | dict(options.set)
    samplers = SAMPLERS if options.all_samplers else None
    outcomes = examine(seed, features, options.checks, samplers, options.seconds or None)
    return seed, features, outcomes, time.process_time() - began


def show(
    options: argparse.Namespace, seed: int, features: Features, outcomes: list[Any], seconds: float
) -> None:
    usual = {factor: max(levels, key=levels.get) for factor, levels in FACTORS.items()}
    named = [f"{k}={x}" for k, x in features.items() if x != usual[k] or k == "operator"]
    print(f"Seed {seed}, {seconds:.1f} s: {', '.join(named)}")
    for check, verdict, detail in outcomes:
        print(f"    {check}: {verdict.upper() if verdict == 'failed' else verdict}. {detail}")
    again = ["python", "benchmarks/random_studies.py", str(seed), "--seconds", "0"]
    again += ["--all-samplers"] * options.all_samplers
    again += ["--set", *map("=".join, options.set)] if options.set else []
    print(f"    {shlex.join(again)}", flush=True)


def summarise(tried: list[Tried]) -> bool:
    verdicts, met, wanted = defaultdict[str, Counter[str]](Counter), set[Any](), wanted_pairs()
    for _, features, outcomes, _ in tried:
        if outcomes[0].verdict != "beyond the oracle":
            met |= pairs_of(features)
        for check, verdict, _ in outcomes:
            verdicts[check][verdict] += 1
    seconds = [each[-1] for each in tried]
    print(f"\n{len(tried):,} studies of {Path(abmda.__file__).parent}")
    print(f"{sum(seconds) / len(tried):.2f} CPU-seconds each, and {max(seconds):.0f} at most")
    print(f"{len(met & wanted):,} of {len(wanted):,} pairs of features")
    for check, counts in sorted(verdicts.items()):
        print(f"{check:30}", ", ".join(f"{n:,} {verdict}" for verdict, n in counts.most_common()))
    failed = [
        seed for seed, _, outcomes, _ in tried if any(x.verdict == "failed" for x in outcomes)
    ]
    print(f"Failed: {failed or 'none'}")
    return bool(failed)


def main() -> None:
    options, tried = read_options(), []
    seeds = [
        seed
        for seed in range(options.first, options.end or options.first + 1)
        if set(options.needed) <= (has := set(features_of(seed).items()))
        and has.isdisjoint(options.without)
    ]
    if not seeds:
        sys.exit("No seed in that range has those features.")
    shows_all = options.verbose or len(seeds) == 1
    with ProcessPoolExecutor(options.processes) if options.processes > 1 else nullcontext() as pool:
        for each in (pool.map if pool else map)(functools.partial(try_seed, options), seeds):
            tried.append(each)
            seed, features, outcomes, seconds = each
            if shown := [x for x in outcomes if shows_all or x.verdict in ("failed", "warned")]:
                show(options, seed, features, shown, seconds)
    sys.exit(summarise(tried))


if __name__ == "__main__":
    main()
