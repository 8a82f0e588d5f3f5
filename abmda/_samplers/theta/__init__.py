"""Updates of θ: given a trajectory, with the trajectory summed out, and together with it.

Given a trajectory, θ's density depends on it only through a `tally`: how often each action was
taken at each value of what the timestep reads, and how often each reading met each count. That is
cheap to score, but mixes slowly if the trajectory says far more about θ than the readings do. A
sampler that can sum the trajectory out moves θ on its marginal posterior instead.

All moves are on the unconstrained `scale`.

| θ moves | By | Modules |
| --- | --- | --- |
| Given a tally | Slices along the conditional's axes (Neal, 2003) | `conditional`, `slices` |
| The same, where it is held tightly | Reflections about the mode | `overrelaxation` |
| The same, among dozens | Hamiltonian Monte Carlo (Neal, 2011) | `hamiltonian`, `gradient` |
| In a hierarchy | Interweaving (Yu and Meng, 2011) | `interweaving`, `standardised` |
| Under a dear density | Elliptical slices (Nishihara and others, 2014) | `elliptical` |
| On its marginal | Metropolis-Hastings, from a fit of each mode | `marginal`, `climbs`, `modes` |
| The same, in a hierarchy | Surrogate transitions (Liu, 2001) | `surrogate` |
| The same, among dozens | Hamiltonian Monte Carlo, by Fisher's identity | `marginal_gradient` |
| Across a branch | Proposals of θ and a trajectory from the prior | `joint` |

docs/methods/parameters.md has the settings and the limits.
"""
