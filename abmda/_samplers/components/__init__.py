"""Exact draws of whole components, for problems that fall into small independent parts.

A *component* is a set of states whose agents never meet, become or share an observation with
those of any other. Its occupancies at one time are a *node*, and its trajectory is a hidden Markov
chain on nodes. A forward pass sums that chain out, and a backward pass draws it.

A *stage* is one component at one time: `component * (T + 1) + t`. Its *cap* is the most agents
that the passes allow it. Each pass estimates the posterior weight that lies beyond each cap, and
the caps widen until that is negligible: see `caps.py`.
"""
