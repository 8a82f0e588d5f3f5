"""Moves that change θ and a crowd's whole trajectory together.

Write the trajectory as a function of θ and of independent standard normal *innovations*, one for
each binomial choice. If θ moves while the innovations stay, the trajectory follows it. Were each
choice drawn from its exact law given all later readings, θ would move as on its marginal posterior.
The *guide* approximates those laws, and an importance weight makes up the difference, so the
target is always the true posterior (van der Meulen and Schauer: backward filtering, forward
guiding). docs/methods/guided.md has the settings and the limits.

| Module | Job |
| --- | --- |
| `stages`, `guide` | Lay the problem out as choices, and hold the guide's arrays |
| `laws`, `terms`, `joint` | The timestep and the readings, with their derivatives |
| `backward`, `forward`, `fitting` | The passes of Newton's method, which fit the guide to a θ |
| `choices`, `quantiles` | One choice from its innovation, and the way back |
| `particles`, `extinction` | A guided particle filter (Andrieu, Doucet and Holenstein, 2010) |
| `moves` | The Metropolis moves of the innovations, and the weight at another θ |
| `theta` | θ's densities, for the moves that all samplers share |
| `evidence`, `expectations` | Laplace's evidence and its gradient, which shape θ's proposals |
| `tuning`, `walker` | Share the work between these and the local moves |
"""
