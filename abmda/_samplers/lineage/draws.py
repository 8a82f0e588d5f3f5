"""Random choices."""

from abmda._samplers import stream
from abmda._samplers.lineage.records import Forest
from abmda._samplers.lineage.reference import inline_part, part

_next_uniform = inline_part(stream.uniform)


@inline_part
def uniform(f: Forest) -> float:
    return _next_uniform(f.stream)


@inline_part
def below(f: Forest, n: int) -> int:
    return int(uniform(f) * n)


@inline_part
def shuffle_gathered(f: Forest, first: int, end: int) -> None:
    for i in range(first, end - 1):
        j = i + below(f, end - i)
        f.gathered[i], f.gathered[j] = f.gathered[j], f.gathered[i]


@inline_part
def draw_action(f: Forest, total: float) -> int:
    """In proportion to `f.weights`, whose sum in that order is `total`."""
    threshold, so_far, action = uniform(f) * total, 0.0, 0
    for passed in range(f.layout.action_count - 1):
        so_far += f.weights[passed]
        action += so_far <= threshold
    return action


@part
def draw_site(f: Forest, group: int) -> int:
    """In proportion to the sites' masses."""
    threshold = uniform(f) * f.groups[group].mass
    first, last = f.groups[group].first_site + 0, f.groups[group + 1].first_site - 1
    while first < last:
        middle = (first + last) // 2
        if f.sites[middle].mass_so_far <= threshold:
            first = middle + 1
        else:
            last = middle
    return first
