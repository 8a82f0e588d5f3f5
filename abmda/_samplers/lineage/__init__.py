"""The lineage sampler: moves on whole lines of descent, in a forest with a node for each agent.

Label the agents, and a trajectory becomes a forest: each injected agent is a root, and each action
leads to the agents that it leaves. The forest's weight is the product of each node's chance of its
action, times the priors of the injections and the likelihoods. Summed over the forests that have
the same counts, that is Tang and Malleson's posterior.

Most agents are never observed. Those that are, and their ancestors, are *held*; the rest are
*free*. A free subtree can be redrawn almost from its exact conditional, by simulating it with each
action weighed by a backward message h, the expected likelihood of what it would leave. The
Metropolis-Hastings ratio then has only what the message ignores: the effect on other agents.

A held line must end at its observation, so it is redrawn backward. It is cut from its parent, which
makes an *orphan*; the cut end retracts and extends in time, led by a forward message α, until it
finds a new parent. As in Tang and Malleson's chain, states that break a constraint have a small
weight and are passed through, and only feasible ones are kept. The moves are our own.

| Module | Job |
| --- | --- |
| `records`, `layout`, `storage` | The arrays of a forest |
| `forest`, `counts`, `rows`, `weights` | Its nodes, their counts, their chances and the factors |
| `messages` | h and α |
| `growth` | The one way in which a move swaps a piece of the forest, with its ratio |
| `trees` | Moves of free agents: plant, fell and regrow |
| `worm`, `ways` | Moves of orphans |
| `spine`, `genealogy` | Moves among held agents: shift, cross, exchange and repin |
| `values`, `inheritance`, `starts` | The same with traits |
| `stretches` | Moves that only traits call for: splice and relay |
| `rounds`, `tuning`, `search`, `sampler` | The order of moves, warm-up, the start, and a sweep |

docs/methods/lineage.md has the settings and the limits.
"""
