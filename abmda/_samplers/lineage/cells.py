"""What is in a cell."""

from abmda._jit import Ints, inline_kernel
from abmda._samplers.lineage.records import NONE, CrowdRecord, Forest


@inline_kernel
def has_bit(bits: Ints, cell: int) -> bool:
    return bits[cell >> 3] >> (cell & 7) & 1 != 0


@inline_kernel
def program_of(f: Forest, t: int, state: int) -> int:
    return f.layout.programs[t * f.layout.program_stride + state]


@inline_kernel
def first_node(f: Forest, cell: int) -> int:
    return f.crowds[f.cells[cell].crowd].node


@inline_kernel
def open_crowd(f: Forest, cell: int) -> CrowdRecord:
    """The cell's own crowd, which it is given if it has none."""
    crowd = f.cells[cell].crowd
    if crowd == 0:
        crowd = f.now.vacant_crowd
        if crowd == 0:
            f.now.crowds += 1
            crowd = f.now.crowds
        else:
            f.now.vacant_crowd = f.crowds[crowd].node
        f.cells[cell].crowd, f.crowds[crowd].node = crowd, NONE
    return f.crowds[crowd]


@inline_kernel
def close_crowd(f: Forest, cell: int) -> None:
    """Give up the cell's crowd if nothing is left in it."""
    crowd = f.cells[cell].crowd
    if f.crowds[crowd].occupancy == 0 and f.crowds[crowd].node == NONE:
        f.crowds[crowd].node, f.now.vacant_crowd = f.now.vacant_crowd, crowd
        f.cells[cell].crowd = 0


@inline_kernel
def guide_of(f: Forest, cell: int, action: int) -> float:
    """How the observations of an event, or with NONE of a cell, typically weigh one more agent."""
    layout, guide = f.layout, 1.0
    if has_bit(layout.agents_observed if action == NONE else layout.events_observed, cell):
        for i in range(layout.first_link[cell], layout.first_link[cell + 1]):
            if layout.links[i].action == action:
                guide *= f.factors[layout.links[i].factor].guide
    return guide


@inline_kernel
def selects(f: Forest, factor: int, cell: int, action: int) -> bool:
    """Does an observation count an agent in the cell that takes the action, or with NONE any?"""
    for i in range(f.layout.first_link[cell], f.layout.first_link[cell + 1]):
        link = f.layout.links[i]
        if link.factor == factor and (link.action == action or min(link.action, action) == NONE):
            return True
    return False
