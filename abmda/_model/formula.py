"""Formulas: arguments written as text, such as `logistic(d0 + d1 * date)`."""

import ast
import math
import operator
from collections.abc import Callable
from typing import Any

from abmda._errors import InputError, unknown
from abmda._model.model import Namespace

# math's functions are looked up at each call, because tracing replaces them.
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "exp": lambda x: math.exp(x),
    "log": lambda x: math.log(x),
    "sqrt": lambda x: math.sqrt(x),
    "sin": lambda x: math.sin(x),
    "cos": lambda x: math.cos(x),
    "logistic": lambda x: 0.5 + 0.5 * math.tanh(x / 2),
    "abs": abs,
    "min": min,
    "max": max,
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Mod: operator.mod,
    ast.Pow: lambda x, y: math.pow(x, y),
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
_LONGEST = 1000


class Formula:
    """Arithmetic on parameters, a table's columns and `t`. It is never run as Python."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.names: set[str] = set()
        if len(text) > _LONGEST:
            raise InputError(f"a formula may have at most {_LONGEST} characters")
        try:
            self._tree = ast.parse(text.strip(), mode="eval").body
            self._check(self._tree)
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise InputError(f"{text!r} is not a number, a name or a formula") from None

    def __repr__(self) -> str:
        return f"Formula({self.text!r})"

    def __call__(self, row: Namespace, p: Namespace) -> Any:
        def value(node: ast.expr) -> Any:
            match node:
                case ast.Name(id=name):
                    return _look_up(name, row, p)
                case ast.BinOp():
                    return _OPERATORS[type(node.op)](value(node.left), value(node.right))
                case ast.UnaryOp():
                    return _OPERATORS[type(node.op)](value(node.operand))
                case ast.Compare(ops=[op], comparators=[right]):
                    return _OPERATORS[type(op)](value(node.left), value(right))
                case ast.Call(func=ast.Name(id=name)):
                    return _FUNCTIONS[name](*map(value, node.args))
            return float(ast.literal_eval(node))

        return value(self._tree)

    def _check(self, node: ast.expr) -> None:
        parts: list[ast.expr] = []
        match node:
            case ast.Constant(value=int() | float()):
                pass
            case ast.Name(id=name):
                self.names.add(name)
            case ast.BinOp(op=op) if type(op) in _OPERATORS:
                parts = [node.left, node.right]
            case ast.UnaryOp(op=op) if type(op) in _OPERATORS:
                parts = [node.operand]
            case ast.Compare(ops=[op]) if type(op) in _OPERATORS:
                parts = [node.left, *node.comparators]
            case ast.Call(func=ast.Name(id=name), args=parts, keywords=[]):
                if name not in _FUNCTIONS:
                    raise InputError(unknown("function", name, _FUNCTIONS))
                if not (len(parts) >= 2 if name in ("min", "max") else len(parts) == 1):
                    raise InputError(f"{name} has the wrong number of arguments in {self.text!r}")
            case _:
                raise InputError(
                    f"{ast.unparse(node)!r} cannot be part of a formula: use numbers, names, "
                    f"+ - * / % **, comparisons and {', '.join(_FUNCTIONS)}"
                )
        for part in parts:
            self._check(part)


def _look_up(name: str, row: Namespace, p: Namespace) -> Any:
    if name in row._values and name in p._values:
        raise InputError(f"{name!r} is both a column and a parameter: rename one")
    if name not in row._values and name not in p._values:
        raise InputError(unknown("parameter or column", name, [*p._values, *row._values]))
    return row[name] if name in row._values else p[name]
