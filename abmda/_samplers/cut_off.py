"""The kind of warning that keeps a run from counting as converged."""


class CutOff(str):
    """A warning that a chain's moves failed in a part of the posterior that it had reached.

    R̂ cannot show this, since every chain fails in the same place.
    """
