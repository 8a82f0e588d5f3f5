"""A linear constraint on counts: the form in which supports leave the tracer."""

from typing import NamedTuple


class Inequality(NamedTuple):
    """`sum(coefficients[k] * slot k) <= bound`, in whole numbers."""

    coefficients: tuple[int, ...]
    bound: int
