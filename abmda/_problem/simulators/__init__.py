"""Running an `abmda.Simulator`, whose states are objects that abmda cannot read.

Before each call of the author's `start` or `step`, every generator that it can reach is seeded from
one number. So a state is a function of θ and of its *seeds*, one for each time so far. It follows
that:

- Copies of a state part, since each is given its own next seed.
- A state need never be stored or sent to a worker. Its seeds are, and it is *replayed* from them.
- Copying and replaying give the same state, so the cheaper can be used and no draw changes.

| Module | Job |
| --- | --- |
| `runner` | What a Problem holds: simulations from seeds, with their measures checked |
| `plain`, `compiled` | The two kinds of *ensemble*, which holds the live states of one time |
| `methods` | Calls of the author's three methods from Python |
| `streams` | Finding generators, and seeding them |
| `guards` | The trial which shows that a seed repeats, and that states share nothing |
| `weighing` | The likelihood of many particles' sums |
| `mesa_tables` | What Mesa keeps of a model outside it |
"""
