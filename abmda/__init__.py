"""Bayesian data assimilation for agent-based models.

The names in `__all__` and those of `abmda.testing` are the public API. Every module whose name
starts with an underscore is private and may change in any release.
"""

import re as _re
from importlib import import_module as _import_module

# Each name that __init__.pyi lists is imported on first use, so that `abmda --help` loads neither
# numba nor pandas.
_STUB = __loader__.get_data(f"{__path__[0]}/__init__.pyi").decode()
_HOME_OF = {name: home for home, name in _re.findall(r"(?m)^from (\S+) import \W*(\w+) as", _STUB)}
__all__ = sorted(_HOME_OF)


def __getattr__(name: str) -> object:
    if name not in _HOME_OF:
        raise AttributeError(f"module 'abmda' has no attribute {name!r}")
    globals()[name] = value = getattr(_import_module(_HOME_OF[name]), name)
    return value


def __dir__() -> list[str]:
    return __all__
