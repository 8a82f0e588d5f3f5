"""Finding the class that a run file names."""

import os
import sys
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

from abmda import InputError

_PACKAGE = "abmda_mesa_local"


def model_class(model: Any, file: str | os.PathLike[str] | None) -> type:
    import mesa  # only now, since it would slow every command of abmda's

    if isinstance(model, str):
        module, _, name = model.rpartition(".")
        if not (module or file):
            raise InputError(f'say where {model} is: give file = "model.py", or "package.{model}"')
        where = _from_file(Path(file)) if file else _installed(module)
        known = [
            k for k, x in vars(where).items() if isinstance(x, type) and issubclass(x, mesa.Model)
        ]
        if name not in known:
            choices = ", ".join(each for each in known if each != "Model") or "none"
            raise InputError(f"{file or module} has no Mesa model {name!r}. It has {choices}")
        model = getattr(where, name)
    if not (isinstance(model, type) and issubclass(model, mesa.Model)):
        raise InputError(f"model must be a subclass of mesa.Model or its name, not {model!r}")
    return model


def _installed(module: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f'cannot import {module}: {error}. For a file, give file = "..."'
        ) from None


def _from_file(file: Path) -> ModuleType:
    """It may import the files beside it, as `agents` or as `.agents`.

    None of them stays imported. So another folder's `agents` is not mistaken for this one's, and
    their code is sent whole to workers that lack the files.
    """
    if not (file.is_file() and file.suffix == ".py"):
        raise InputError(f"{file}: there is no such Python file")
    folder, before = file.resolve().parent, set(sys.modules)
    sys.modules[_PACKAGE] = package = ModuleType(_PACKAGE)
    package.__path__ = [str(folder)]
    sys.path.insert(0, str(folder))
    try:
        return import_module(f"{_PACKAGE}.{file.stem}")
    finally:
        sys.path.remove(str(folder))
        for name in set(sys.modules) - before:
            first = name.partition(".")[0]
            if (
                first == _PACKAGE
                or (folder / f"{first}.py").exists()
                or (folder / first / "__init__.py").exists()
            ):
                del sys.modules[name]
