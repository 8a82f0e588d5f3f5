"""The moves of θ, which all the samplers share.

After each sweep a walker offers one or two *densities* of θ. The `table` picks the *moves* that
suit each, and `updates` runs them. A move knows only `ThetaDensity`, so it serves every sampler.
It takes its proposals and its units from the density's *approximation*, which warm-up fits.

Given a trajectory, θ's density depends on it only through its sufficient statistics, the `tally`:
how often each action was taken at each value of what the timestep reads, and how often each reading
met each count. That is cheap to score, but mixes slowly if the trajectory says far more about θ
than the readings do. A sampler that can sum the trajectory out, exactly or with noise, offers θ's
`marginal` posterior instead.

All moves are on the unconstrained `scale`, where a value of θ is called a *point*.

| Job | Modules |
| --- | --- |
| What a move is, and how moves share the work | `move` |
| Densities | `prior`, `density`, `marginal`, `conditional`, `with_traits` |
| The density given a tally, as kernels | `tally`, `target`, `prior_tables`, `gradient` |
| The approximation, and its fits | `approximation`, `curvature`, `ridge`, `skew` |
| The search for a first θ, and for the modes | `first`, `forward`, `climbs`, `newton` |
| Independence, random walk, from the prior, a plugin's | `proposals`, `added` |
| Slices (Neal, 2003; Nishihara and others, 2014) | `slices`, `coordinate`, `elliptical` |
| Hamiltonian Monte Carlo (Neal, 2011) | `hamiltonian` |
| Hierarchies (Yu and Meng, 2011; Liu, 2001) | `interweaving`, `standardised`, `surrogate` |
| Where the density ends | `branches`, `validity` |

docs/methods/parameters.md has the settings and the limits.
"""
