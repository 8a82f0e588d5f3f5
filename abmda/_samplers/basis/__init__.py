"""The basis sampler: a Markov chain on the counts of events. docs/method.md explains it."""
