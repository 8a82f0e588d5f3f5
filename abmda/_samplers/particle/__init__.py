"""Particle MCMC, which needs nothing of a model but that it can be simulated.

A *particle filter* simulates many copies of the model side by side. At each reading it weighs the
copies by how well they fit, drops the poor ones and duplicates the good ones. That gives one
trajectory, and an unbiased estimate of the *evidence*, P(readings | θ). A Metropolis-Hastings chain
that accepts on the estimate has the exact posterior, so long as it keeps the estimate at its
current θ (Andrieu, Doucet and Holenstein, 2010).

The trajectory is summed out, so it cannot hold θ in place. This suits a few totals of many agents,
where the other samplers are slowest. It fails where the readings are many or precise, since few
simulations fit them. Local random effects, such as a year's weather, are summed out too.
docs/methods/particle.md has the settings and the limits.

| Module | Job |
| --- | --- |
| `filter` | What the chain asks of a filter |
| `counts`, `traits` | The filters of a model on counts, and of one whose agents have traits |
| `simulated` | The filter of an `abmda.Simulator` |
| `runs` | One chain's runs of its filter: how many particles they need, and why they fail |
| `search` | The search for the posterior, which also fits the proposals of θ |
| `sampler` | The chain |
| `start` | A filter's trajectory as another sampler's start |
| `heat` | What `auto` can foresee of the chain's cost from a few runs |
"""
