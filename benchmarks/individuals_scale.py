"""The cost of a sweep among 1,000 and 10,000 individuals over 50 steps, on one core.

    python benchmarks/individuals_scale.py

They lie at random, in no order, under a kernel that reaches about 20 others. Five parameters are
free, and a sweep includes their moves. Each size has a process of its own, for its peak memory.
"""

import resource
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from herds import herd

from abmda._samplers.chain import Chain
from abmda._samplers.choose import choose_sampler

_STEPS, _REACH = 50, 2.5
_WARM_UP, _TIMED = 70, 30  # sweeps


def measure(count: int) -> tuple[float, float, float]:
    """The seconds of set-up and of one sweep, and the peak memory in MB."""
    study, began = herd(count, _STEPS, _REACH)[0], time.perf_counter()
    problem = study._compile()
    chain = Chain(problem, choose_sampler(problem).sampler, 1)
    setup = time.perf_counter() - began
    chain.warm_up(_WARM_UP)
    chain.end_warm_up()
    first, began = chain.sweeps, time.perf_counter()
    while chain.sweeps < first + _TIMED:
        chain.advance()
    sweep = (time.perf_counter() - began) / _TIMED
    return setup, sweep, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def main() -> None:
    sweeps = []
    for count in (1000, 10_000):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            setup, sweep, memory = pool.submit(measure, count).result()
        print(f"{count:6,}: set-up {setup:.1f} s, a sweep {1000 * sweep:.0f} ms, {memory:.0f} MB")
        sweeps.append(sweep)
    print(f"ratio of sweeps {sweeps[1] / sweeps[0]:.1f}")


if __name__ == "__main__":
    main()
