"""Gibbs sampling of individuals who affect each other: one whole history at a time.

A *block* is a set of states whose agents never become those of another set: one animal, one plant,
one site. Given all the other blocks, a block's history is a hidden Markov chain, which a backward
pass sums and a forward pass draws. Its weight at time t is the product of

- the chances of its own actions, at the counts that the others make;
- its observations, with the others' part of any shared sum held as it is;
- the chances of the actions that *other* blocks took at t, as a function of its own state.

The method is that of Touloupou, Finkenstädt and Spencer, "Scalable Bayesian inference for coupled
hidden Markov and semi-Markov models" (2020), who write it out for one model at a time. Here it is
derived from the Problem, in this order:

| Module | Works out |
| --- | --- |
| `partition` | The blocks, and each block's *part* of each factor's sum |
| `trellis`, `caps` | Every history that a block's own readings allow, as paths through a graph |
| `laws` | The distinct timesteps, and the *readers*: states that run the same on the same sums |
| `links` | A block's *signals*, which are all that others see of it, and their effects on readers |
| `layout`, `structure` | Each edge's weight, as a product of values that many edges share |
| `running`, `histories` | What one chain keeps up to date: each reader's inputs and actions |
| `weights`, `escape` | At one θ: each weight, and which chances are exponential in the inputs |
| `gains`, `gibbs` | The third factor above, and the step itself |
| `schedule` | Which blocks and times a sweep redraws |
| `trades` | Moves of several blocks, for constraints that pin each block given the rest |
| `search`, `approach` | A start, and a θ that suits it |
| `score`, `tally`, `theta` | The density of θ, with the histories held or summed out |
| `walker`, `sampler` | A sweep, and what the chain sees of all this |

Take cattle in a pen, each tested weekly, with the pen's total of the ill known once. A cow is a
block. Its *signal* is whether it is infectious. The susceptible cows of the pen are one *reader*,
since they run one timestep on one sum. What a cow does in one step is a *deed*, made of *acts*,
here one. A cow that stays susceptible is an *escaper*: its log chance is linear in the sum. The
weekly tests share one *sensor*, which is their likelihood. A cow's *stake* is its part of the pen's
total, and each value that this can have, 0 or 1, is a *share*.
"""
