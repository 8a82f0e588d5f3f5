"""The models, operators, priors and moves that installed plugins and local files register."""

import inspect
import linecache
import platform
import sys
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import cache, partial
from importlib.metadata import entry_points
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import pluggy

from abmda._errors import AbmdaError, InputError, unknown
from abmda._model.blame import blame
from abmda._model.model import Model
from abmda._plugin import hooks
from abmda._samplers.switches import MOVES

KINDS = ("model", "operator", "injection", "prior", "move")


class Item(NamedTuple):
    kind: str
    name: str
    function: Callable[..., Any]
    origin: str  # a distribution and its version, or a file

    @property
    def is_built_in(self) -> bool:
        return self.origin.startswith("abmda ") and self.origin.endswith(")")

    @property
    def is_local(self) -> bool:
        return not self.origin.endswith(")")

    def arguments(self) -> list[inspect.Parameter]:
        """What a run file may give it."""
        plain = getattr(self.function, "function", self.function)
        return list(inspect.signature(plain).parameters.values())[self.kind == "operator" :]


class Catalogue:
    def __init__(self) -> None:
        self.items: list[Item] = []
        self.failures: dict[str, str] = {}  # for each plugin that did not load, why
        self._sources: dict[Path, bytes] = {}  # of the local files, as they were run
        self._machine = platform.node()  # on another, their paths may lead to other files
        self._recipe: tuple[Any, str, Mapping[str, Any]] | None = None  # of the run file's model

    def add(self, origin: str, load: Callable[[], object]) -> None:
        """Take all that one plugin registers, or note its failure and take nothing."""
        found: list[Item] = []

        def register(kind: str, name: str, function: Callable[..., Any]) -> None:
            if not isinstance(name, str) or not callable(function):
                raise InputError("register takes a name and then a function or a class")
            if kind == "move" and name in MOVES:
                raise InputError(f"abmda has a move named {name!r} already")
            found.append(Item(kind, name, function, origin))

        # A manager for each plugin, so that one plugin's fault cannot end the others' calls.
        manager = pluggy.PluginManager("abmda")
        manager.add_hookspecs(hooks)
        try:
            manager.register(load())
            manager.check_pending()
            for kind in KINDS:
                getattr(manager.hook, f"register_{kind}s")(register=partial(register, kind))
        except (Exception, SystemExit) as error:
            self.failures[origin] = blame(error)
        else:
            self.items += found

    def names(self, kind: str) -> list[str]:
        return sorted({item.name for item in self.items if item.kind == kind})

    def item(self, kind: str, name: str) -> Item:
        claims = [item for item in self.items if (item.kind, item.name) == (kind, name)]
        # A file may have taken a name before a plugin did, and a plugin before abmda did.
        claims = [item for item in claims if item.is_local] or claims
        claims = [item for item in claims if not item.is_built_in] or claims
        if len(claims) > 1:
            origins = " and ".join(item.origin for item in claims)
            raise InputError(f"{origins} both claim the {kind} {name!r}: remove or rename one")
        if not claims:
            failed = [f"\nThe plugin {k} did not load: {v}" for k, v in self.failures.items()]
            raise InputError(unknown(kind, name, self.names(kind)) + "".join(failed))
        return claims[0]

    def find(self, kind: str, name: str) -> Callable[..., Any]:
        return self.item(kind, name).function

    def check_arguments(self, kind: str, name: str, arguments: Mapping[str, Any]) -> None:
        item = self.item(kind, name)
        named = [a for a in item.arguments() if a.kind not in (a.VAR_KEYWORD, a.VAR_POSITIONAL)]
        valid = [argument.name for argument in named]
        if not any(a.kind == a.VAR_KEYWORD for a in item.arguments()):
            for key in arguments:
                if key not in valid:
                    raise InputError(unknown(f"argument of {name}", key, valid))
        for argument in named:
            if argument.default is argument.empty and argument.name not in arguments:
                raise InputError(f"the {kind} {name} needs the argument {argument.name!r}")

    def build(self, kind: str, name: str, arguments: Mapping[str, Any]) -> Any:
        """Make a model or a prior, with its arguments checked."""
        self.check_arguments(kind, name, arguments)
        try:
            made = self.find(kind, name)(**arguments)
        except AbmdaError:
            raise
        except Exception as error:
            raise InputError(f"cannot make the {kind} {name}: {blame(error)}") from error
        if kind == "model" and self._recipe is None:
            self._recipe = made, name, arguments
        return made

    def is_outdated(self) -> bool:
        """Has one of its files been edited? If one is gone, its code goes on as it was."""
        with suppress(OSError):
            edits = [path.read_bytes() != source for path, source in self._sources.items()]
            return any(edits) and platform.node() == self._machine
        return False

    def renewed(self, model: Model) -> "tuple[Catalogue, Model]":
        """From its files as they are now, with `model` made again if it was made here."""
        linecache.checkcache()  # so that an error quotes the new lines
        new = catalogue(self._sources)
        if self._recipe is None or self._recipe[0] is not model:
            return new, model
        return new, new.build("model", *self._recipe[1:])


@cache
def _installed() -> Catalogue:
    found = Catalogue()
    for point in sorted(entry_points(group="abmda"), key=lambda each: each.value):
        origin = f"{point.dist.name} {point.dist.version}" if point.dist else point.name
        found.add(f"{origin} ({point.value})", point.load)
    return found


def catalogue(files: Iterable[Path] = ()) -> Catalogue:
    """The installed plugins, and those in the given .py files, each of which must load."""
    found = Catalogue()
    found.items, found.failures = list(_installed().items), dict(_installed().failures)
    for file in dict.fromkeys(map(Path, files)):
        found.add(str(file), partial(_run_file, file, found._sources))
        if str(file) in found.failures:
            raise InputError(f"the plugin {file} did not load: {found.failures[str(file)]}")
    return found


def _run_file(file: Path, sources: dict[Path, bytes]) -> ModuleType:
    source = sources[file.absolute()] = file.read_bytes()
    module = ModuleType(f"abmda_local_{file.stem}")
    module.__file__ = str(file)
    # dataclasses look the module up while it runs. Afterwards it must not be found, so that its
    # classes are pickled by value for workers that do not have the file.
    sys.modules[module.__name__] = module
    try:
        exec(compile(source, str(file), "exec"), vars(module))
    finally:
        del sys.modules[module.__name__]
    return module


def load_model(name: str, /, **arguments: Any) -> Model:
    """An installed model by name, as in `load_model("predator-prey", size=32)`."""
    return catalogue().build("model", name, arguments)
