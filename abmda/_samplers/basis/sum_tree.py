"""Weights that can be changed and drawn from in logarithmic time.

Of n weights, number i is at `n + i`. Each place p from 1 to n - 1 holds the sum of 2p and 2p + 1.
Sums are made afresh, never adjusted, so the tree depends on its weights and not on their history.
"""

from abmda._jit import Floats, inline_kernel

TOTAL = 1


@inline_kernel
def add_up(tree: Floats) -> None:
    for place in range(len(tree) // 2 - 1, 0, -1):
        tree[place] = tree[2 * place] + tree[2 * place + 1]


@inline_kernel
def set_weight(tree: Floats, i: int, weight: float) -> None:
    place = len(tree) // 2 + i
    if tree[place] != weight:
        tree[place] = weight
        while place > TOTAL:
            weight += tree[place ^ 1]
            place >>= 1
            tree[place] = weight


@inline_kernel
def pick(tree: Floats, uniform: float) -> int:
    """A weight's number, in proportion to it. Rounding never gives one that is zero."""
    place, left = TOTAL, uniform * tree[TOTAL]
    while place < len(tree) // 2:
        place *= 2
        if left >= tree[place] and tree[place + 1] > 0:
            left -= tree[place]
            place += 1
    return place - len(tree) // 2
