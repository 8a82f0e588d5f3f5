"""Formulas: arguments written as text, such as `logistic(d0 + d1 * date)`."""

import ast
import keyword
import math
import operator
import re
from collections import defaultdict
from collections.abc import Callable
from typing import Any, ClassVar

from abmda._errors import InputError, unknown
from abmda._model.model import Namespace
from abmda._model.vectors import ParameterVector

# math's functions are looked up at each call, because tracing replaces them.
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "exp": lambda x: math.exp(x),
    "log": lambda x: math.log(x),
    "sqrt": lambda x: math.sqrt(x),
    "sin": lambda x: math.sin(x),
    "cos": lambda x: math.cos(x),
    "logistic": lambda x: 0.5 + 0.5 * math.tanh(x / 2),
    "logit": lambda x: math.log(x) - math.log1p(-x),
    "floor": lambda x: math.floor(x),
    "abs": abs,
    "min": min,
    "max": max,
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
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
# A name such as lambda is hidden from Python's parser behind a mark.
_KEYWORDS = set(keyword.kwlist) - {"and", "or", "not", "if", "else", "True", "False", "None"}
_WORD, _MARK = re.compile(r"""'[^']*'|"[^"]*"|\w+"""), "_reserved_"


class Formula:
    """Arithmetic on parameters, a table's columns, `t` and labels. It is never run as Python."""

    functions: ClassVar = _FUNCTIONS
    operators: ClassVar = _OPERATORS

    def __init__(self, text: str) -> None:
        self.text = text
        self.names: set[str] = set()
        self.words: dict[str, set[str]] = defaultdict(set)  # with which it compares each name
        if len(text) > _LONGEST:
            raise InputError(f"a formula may have at most {_LONGEST} characters")
        try:
            marked = _WORD.sub(lambda x: _MARK * (x[0] in _KEYWORDS) + x[0], text.strip())
            self._tree = ast.parse(marked, mode="eval").body
            for node in ast.walk(self._tree):
                if isinstance(node, ast.Name):
                    node.id = node.id.removeprefix(_MARK)
            self._check(self._tree)
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise InputError(f"{text!r} is not a number, a name or a formula") from None

    def __repr__(self) -> str:
        return f"Formula({self.text!r})"

    def __call__(self, row: Namespace, p: Namespace) -> Any:
        def value(node: ast.expr) -> Any:
            if compared := _with_word(node):
                name, word, is_equal = compared
                return _is_word(name, word, row, p) == is_equal
            match node:
                case ast.Name(id=name):
                    return _number(name, _look_up(name, row, p))
                case ast.Subscript(value=ast.Name(id=name), slice=key):
                    return element(name, key)
                case ast.BinOp():
                    return self.operators[type(node.op)](value(node.left), value(node.right))
                case ast.UnaryOp():
                    return self.operators[type(node.op)](value(node.operand))
                case ast.Compare(ops=[op], comparators=[right]):
                    return self.operators[type(op)](value(node.left), value(right))
                case ast.Call(func=ast.Name(id=name)):
                    return self.functions[name](*map(value, node.args))
            return float(ast.literal_eval(node))

        def element(name: str, key: ast.expr) -> Any:
            if not isinstance(vector := _look_up(name, row, p), ParameterVector):
                raise InputError(f"{name} is one number, so it takes no label in brackets")
            match key:
                case ast.Constant(value=str(label)):
                    return vector[label]
                case ast.Name(id=other):
                    return vector[_look_up(other, row, p)]
            return vector[value(key)]

        return value(self._tree)

    def _check(self, node: ast.expr) -> None:
        parts: list[ast.expr] = []
        if compared := _with_word(node):
            self.names.add(compared[0])
            self.words[compared[0]].add(compared[1])
            return
        match node:
            case ast.Constant(value=int() | float()):
                pass
            case ast.Name(id=name):
                self.names.add(name)
            case ast.Subscript(value=ast.Name(id=name), slice=key):
                self.names.add(name)
                is_text = isinstance(key, ast.Constant) and isinstance(key.value, str)
                parts = [] if is_text else [key]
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
                    f"+ - * / // % **, vector[label], comparisons and {', '.join(_FUNCTIONS)}"
                )
        for part in parts:
            self._check(part)


def _with_word(node: ast.expr) -> tuple[str, str, bool] | None:
    """Of `habitat == 'wood'`: the name, the word, and whether they are to be equal."""
    if isinstance(node, ast.Compare) and [type(op) for op in node.ops] in ([ast.Eq], [ast.NotEq]):
        for name, word in (sides := (node.left, node.comparators[0]), sides[::-1]):
            if isinstance(name, ast.Name) and isinstance(getattr(word, "value", None), str):
                return name.id, ast.literal_eval(word), isinstance(node.ops[0], ast.Eq)
    return None


def _is_word(name: str, word: str, row: Namespace, p: Namespace) -> bool:
    found, labels = _look_up(name, row, p), getattr(row, "_labels", {}).get(name)
    if labels and name not in p._values:
        spelt = [str(each) for each in labels]
        if word in spelt:  # an exact match comes first
            return str(found) == word
        if word.casefold() not in map(str.casefold, spelt):
            raise InputError(unknown(f"{name} label", word, labels))
    elif not isinstance(found, str):
        raise InputError(f"{name} is a number, so it cannot be compared with {word!r}")
    return str(found).casefold() == word.casefold()


def _look_up(name: str, row: Namespace, p: Namespace) -> Any:
    labels = getattr(row, "_labels", {})
    if name in labels and name not in p:
        return row[name]
    if name in row and name in p:
        raise InputError(f"{name!r} is both a column and a parameter: rename one")
    if name not in row and name not in p:
        raise InputError(unknown("parameter or column", name, [*p._names(), *row._values, *labels]))
    return row[name] if name in row else p[name]


def _number(name: str, value: Any) -> Any:
    if type(value) is ParameterVector:
        raise InputError(f"{name} is a vector: give it a label, as in {name}[{value.dimension}]")
    if isinstance(value, str):
        raise InputError(
            f"{name} is text, so a formula can only compare it, as in "
            f"b * ({name} == {str(value)!r}), or use it as the label of a vector"
        )
    return value
