"""Markov chains on trajectories and parameters.

All the samplers have one target, the posterior that a `Problem` describes. They differ in what
they hold as their state, and so in which changes are cheap.

| Package | Its state | Suits |
| --- | --- | --- |
| `lineage` | A forest, with a node for each agent at each time | Few agents, who move about |
| `components` | An exact draw of each independent part | Small populations at many sites |
| `blocks` | One history for each individual or site | Agents who keep their identity |
| `basis` | The count of each event | Exact totals |
| `guided` | The same, driven by random numbers that it holds | Crowds |
| `particle` | One run of a particle filter | A few totals of any model |

A *sampler* is what all chains on one problem share. It makes a *walker* for each, which moves the
trajectory given θ and offers θ's density to the moves in `theta`. `interface` says what each must
offer, and `switches` names every move. A `chain` takes a walker from its `start` through `warm_up`
to its draws, and is all that runs and filters see. `choose`, with a `race` if need be, is what
`auto` does. `whole`, `rare` and `survey` guard against modes that no small move joins.
"""
