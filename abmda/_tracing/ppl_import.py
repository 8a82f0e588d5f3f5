"""pplpy, imported so that it leaves the process's signals and rounding alone.

It imports cysignals, which takes Ctrl-C over, and which fails off the main thread: where dask's
workers and web servers run their tasks. Version 0.9 also leaves floating point rounding upwards,
which skews all later arithmetic and crashes h5py; exact polyhedra have no need of that.
"""

import ctypes
import signal
from importlib import import_module
from types import ModuleType

_TAKEN = (signal.SIGINT, signal.SIGHUP, signal.SIGALRM, signal.SIGTERM)


def import_ppl() -> ModuleType:
    handler = ctypes.c_void_p
    get = ctypes.PYFUNCTYPE(handler, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
    put = ctypes.PYFUNCTYPE(handler, ctypes.c_int, handler)(("PyOS_setsig", ctypes.pythonapi))
    before, install = {number: get(number) for number in _TAKEN}, signal.signal
    libc = ctypes.CDLL(None)
    rounding = libc.fegetround()
    signal.signal = lambda number, _: signal.getsignal(number)  # type: ignore[assignment]
    try:
        return import_module("ppl")
    finally:
        libc.fesetround(rounding)
        signal.signal = install
        for number, address in before.items():
            if get(number) != address:
                put(number, address)
