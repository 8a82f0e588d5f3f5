"""Random choices."""

from abmda._jit import inline_kernel, kernel
from abmda._samplers import stream
from abmda._samplers.lineage.records import Forest


@inline_kernel
def uniform(f: Forest) -> float:
    return stream.uniform(f.stream)


@inline_kernel
def below(f: Forest, n: int) -> int:
    return int(uniform(f) * n)


@inline_kernel
def shuffle_gathered(f: Forest, first: int, end: int) -> None:
    for i in range(first, end - 1):
        j = i + below(f, end - i)
        f.gathered[i], f.gathered[j] = f.gathered[j], f.gathered[i]


@inline_kernel
def draw_action(f: Forest, total: float) -> int:
    """In proportion to `f.weights`, whose sum in that order is `total`."""
    threshold, so_far, action = uniform(f) * total, 0.0, 0
    for passed in range(f.layout.action_count - 1):
        so_far += f.weights[passed]
        action += so_far <= threshold
    return action


@kernel
def draw_site(f: Forest, first: int, end: int) -> int:
    """One of a run of one group's sites, in proportion to their masses."""
    threshold, last = f.sites[first].mass_before + uniform(f) * mass_of(f, first, end), end - 1
    while first < last:
        middle = (first + last + 1) // 2
        if f.sites[middle].mass_before <= threshold:
            first = middle
        else:
            last = middle - 1
    return first


@inline_kernel
def draw_site_of(f: Forest, group: int) -> int:
    return draw_site(f, f.groups[group].first_site, f.groups[group + 1].first_site)


@inline_kernel
def mass_of(f: Forest, first: int, end: int) -> float:
    if first == end:
        return 0.0
    return f.sites[end - 1].mass_before - f.sites[first].mass_before + f.sites[end - 1].mass
