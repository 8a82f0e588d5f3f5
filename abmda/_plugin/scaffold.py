"""Writing a new plugin from the files in `template/`."""

import keyword
import re
import shutil
from importlib.metadata import distributions, version
from importlib.util import find_spec
from pathlib import Path
from string import Template
from tempfile import mkdtemp

from abmda._errors import InputError, RunError
from abmda._plugin.catalogue import catalogue

_TEMPLATE = Path(__file__).with_name("template")
_NAME = re.compile(r"[A-Za-z][A-Za-z0-9]*([-_][A-Za-z0-9]+)*")
_LONGEST = 60
_TAKEN = ("example", "tests", "pytest")  # by the template's own folders and needs


def write_plugin(name: str, parent: Path) -> list[Path]:
    """Write the distribution `name` in a new folder of `parent`, whole or not at all."""
    if not _NAME.fullmatch(name) or len(name) > _LONGEST:
        raise InputError(
            f"{name!r} cannot name a plugin: use up to {_LONGEST} letters, digits and hyphens, "
            "starting with a letter, as in river-fish. The folder is made in the current one"
        )
    folder = parent / name
    if folder.is_symlink() or (folder.exists() and (folder.is_file() or any(folder.iterdir()))):
        raise InputError(f"{folder} already exists: choose another name, or move it away")
    package = name.lower().replace("-", "_")
    model = package.removeprefix("abmda_").replace("_", "-")
    _check_unclaimed(name, package, model)

    values = {"name": name, "package": package, "model": model, "abmda": version("abmda")}
    sources = {
        Path(
            Template(str(source.relative_to(_TEMPLATE).with_suffix(""))).substitute(values)
        ): source
        for source in sorted(_TEMPLATE.rglob("*.template"))
    }
    try:
        staging = Path(mkdtemp(prefix=f".{name}-", dir=parent))
        try:
            for path, source in sources.items():
                text = Template(source.read_text(encoding="utf-8")).substitute(values)
                (staging / name / path).parent.mkdir(parents=True, exist_ok=True)
                (staging / name / path).write_text(text, encoding="utf-8")
            (staging / name).replace(folder)
        finally:
            shutil.rmtree(staging)
    except OSError as error:
        raise RunError(f"cannot write {folder}: {error.strerror}") from None
    return [folder / path for path in sources]


def _check_unclaimed(name: str, package: str, model: str) -> None:
    """Once installed it must not hide a module, replace a distribution or claim a model's name."""
    found = find_spec(package)
    installed = {re.sub(r"[-.]", "_", (each.name or "").lower()) for each in distributions()}
    if keyword.iskeyword(package) or package in {*_TAKEN, *installed} or (found and found.origin):
        raise InputError(f"Python already uses the name {package!r}: try my-{name}")
    for item in catalogue().items:
        if (item.kind, item.name) == ("model", model):
            raise InputError(f"{item.origin} already has a model {model!r}: try my-{model}")
