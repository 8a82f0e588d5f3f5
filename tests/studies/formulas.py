"""Turns a function of `(row, p)` into the text of a formula, so an argument is written once."""

from collections.abc import Callable


def _operation(sign, reflected=False):
    def apply(self, other):
        left, right = (other, self) if reflected else (self, other)
        return _Text(f"({left!r} {sign} {right!r})")

    return apply


class _Text:
    """Stands for a number, and writes down the arithmetic that is done to it."""

    def __init__(self, text):
        self.text = text

    def __repr__(self):
        return self.text

    def __getitem__(self, label):
        return _Text(f"{self.text}[{label!r}]")

    __add__, __radd__ = _operation("+"), _operation("+", True)
    __sub__, __rsub__ = _operation("-"), _operation("-", True)
    __mul__, __rmul__ = _operation("*"), _operation("*", True)
    __truediv__, __rtruediv__ = _operation("/"), _operation("/", True)
    __floordiv__, __mod__, __rpow__ = _operation("//"), _operation("%"), _operation("**", True)


class _Names:
    def __getattr__(self, name):
        return _Text(name)


def formula(function: Callable):
    """The formula that computes `function(row, p)`, or the number if it reads neither."""
    return written(function(_Names(), _Names()))


def symbol(name):
    return _Text(name)


def written(value):
    return value.text if isinstance(value, _Text) else value
