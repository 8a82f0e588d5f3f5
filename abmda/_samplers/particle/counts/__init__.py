"""The bootstrap particle filter for a model without traits.

Each state has one row of counts, with a column for each particle. A step goes through the states
that any particle occupies, and does each operation along the whole row. So the model's arrays are
read once for all the particles, and the processor works on several particles at once.

Every random number is a function of the seed, of what is being decided, and of the particle's
column. The filter therefore stores no events. To get one particle's trajectory, it runs again with
a single column, which takes the random numbers of that particle's ancestor at each time.

| Module | Job |
| --- | --- |
| `plan`, `rows` | What is done at each time, and the arrays that it is done in |
| `laws` | The probabilities of each particle's actions |
| `draws` | The random numbers, and binomial and Poisson draws from them |
| `steps`, `births`, `arrivals`, `scores` | One time's actions, births, injections and readings |
| `effects` | Each particle's own values of the local random effects |
| `bootstrap` | The filter |
"""
