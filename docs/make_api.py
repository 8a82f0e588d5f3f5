"""Writes api.md from the docstrings of the public names: `python docs/make_api.py`."""

import ast
import inspect
import re
import textwrap
from collections.abc import Iterator
from importlib import import_module
from itertools import pairwise
from pathlib import Path
from typing import Any

import abmda
import abmda.testing

PAGE = Path(__file__).with_name("api.md")
_HEAD = """# The Python API

Every public name, with its docstring. `python docs/make_api.py` writes this page.
"""
# Each section holds the names of the modules that start so, and that no earlier one holds.
_SECTIONS = {
    "Studies": "abmda._inputs",
    "Running, checking and forecasting": ("abmda._api", "abmda._results"),
    "Distributions": tuple(
        f"abmda._model.{module}"
        for module in ("distributions", "categorical", "truncated", "parts", "vector_priors")
    ),
    "Writing models and operators": "abmda._model",
    "Errors": "abmda._errors",
    "Plugins": "abmda.",
}


def page() -> str:
    items = {name: (getattr(abmda, name), abmda._HOME_OF[name]) for name in abmda.__all__}
    for name in abmda.testing.__all__:
        items[f"testing.{name}"] = getattr(abmda.testing, name), "abmda.testing"
    index, body = ["| Section | Names |", "| --- | --- |"], []
    for title, homes in _SECTIONS.items():
        names = [name for name, (_, home) in items.items() if home.startswith(homes)]
        links = (f"[{name}](#abmda{name.lower().replace('.', '')})" for name in names)
        index.append(f"| {title} | {', '.join(links)} |")
        body.append(f"## {title}")
        for name in names:
            body += [f"### abmda.{name}", *_described(name, *items.pop(name))]
    return "\n\n".join([_HEAD.strip(), "\n".join(index), *body]) + "\n"


def _described(name: str, item: Any, home: str) -> Iterator[str]:
    if inspect.isfunction(item):
        yield from (_call(name, item), _doc(name, item))
    elif inspect.isclass(item):
        if not issubclass(item, Exception) and (call := _call(name, item)):
            yield call
        yield _doc(name, item)
        if members := dict(_members(item)):
            rows = (f"| `{key}` | {' '.join(text.split())} |" for key, text in members.items())
            yield "\n".join(["| Member | |", "| --- | --- |", *rows])
    else:
        source = inspect.getsource(import_module(home))
        yield _attributes(ast.parse(source).body)[name.removeprefix("testing.")]


def _doc(name: str, item: Any) -> str:
    text = item.__doc__ or ""
    if not text or text.startswith(f"{name}("):  # as a dataclass makes up
        return ""
    return inspect.cleandoc(text)


def _call(name: str, item: Any) -> str:
    """Empty for a class that users are given, or subclass, and do not call."""
    arguments = _arguments(item)
    is_given = re.search(r"\b(groups|_planned)\b", arguments) or inspect.isabstract(item)
    if is_given or getattr(item, "_is_protocol", False):
        return ""
    return "```text\n" + textwrap.fill(name + arguments, 100, subsequent_indent="    ") + "\n```"


def _arguments(item: Any) -> str:
    """Without the types, which editors show."""
    bare = [
        each.replace(annotation=each.empty)
        for each in inspect.signature(item).parameters.values()
        if each.name != "self"
    ]
    return str(inspect.Signature(bare))


def _members(kind: type) -> Iterator[tuple[str, str]]:
    """Those with docstrings of their own. What a public base class has is listed there."""
    for owner in reversed(kind.__mro__):
        is_listed = owner is not kind and owner.__name__ in abmda.__all__
        if is_listed or not owner.__module__.startswith("abmda."):
            continue
        (definition,) = ast.parse(textwrap.dedent(inspect.getsource(owner))).body
        assert isinstance(definition, ast.ClassDef)
        yield from _attributes(definition.body).items()
        for node in definition.body:
            is_public = isinstance(node, ast.FunctionDef) and not node.name.startswith("_")
            if is_public and (text := ast.get_docstring(node)):
                member = getattr(kind, node.name)
                yield node.name + (_arguments(member) if callable(member) else ""), text


def _attributes(body: list[ast.stmt]) -> dict[str, str]:
    """The assignments that a string follows."""
    found = {}
    for node, after in pairwise(body):
        match node, after:
            case (
                ast.AnnAssign(target=ast.Name(id=name)) | ast.Assign(targets=[ast.Name(id=name)]),
                ast.Expr(value=ast.Constant(value=str(text))),
            ):
                found[name] = inspect.cleandoc(text)
    return found


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
