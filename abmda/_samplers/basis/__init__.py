"""The basis sampler: a Markov chain on the counts of events.

A trajectory is a vector of counts, which must be *continuous*: as many agents act in each cell as
arrive there. That is a set of linear equalities, so a change of one count alone breaks it. As in
the simplex method, each equality is solved for one *basic* count. The others can then be changed
freely, and the basic ones follow (Tang and Malleson, 2022).

What remains are inequalities: no count is negative, and no agent takes an impossible action. The
chain may break those at a price, and only its feasible states are kept.

| Move | Modules | Source |
| --- | --- | --- |
| ±1 on a non-basic count, chosen by an approximate density | `informed`, `sum_tree` | Their chain |
| One agent's path through the flow network of cells | `route`, `reroute` | Ours |
| The same for many agents at once | `crowds` | Ours |
| Any multiple of a column of the basis | `long_steps` | Slice sampling (Neal, 2003) |
| θ and the whole trajectory together | `guided` | See that package |

`network` lays the problem out, `walk` holds a chain's arrays, `density` scores a change, and
`guides` approximates the density. `scan`, `tuning` and `walker` make up a sweep.
docs/methods/basis.md has the settings and the limits.
"""
