"""Solving programs with CBC, in a process of its own and by a hard deadline."""

import os
import subprocess
import sys
import time
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from pathlib import Path
from typing import NamedTuple, Self

from abmda._errors import RunError
from abmda._jit import Floats
from abmda._polyhedron.reduction import Reduced

_SCRIPT = Path(__file__).with_name("cbc.py")


class OutOfTimeError(Exception):
    pass


class Answer(NamedTuple):
    """With neither, the work ran out or CBC crashed."""

    infeasible: bool = False
    solution: Floats | None = None


class Solver:
    """The process starts when it is first needed, and ends with the `with` block or its parent."""

    def __init__(self, seconds: float) -> None:
        self._deadline = time.monotonic() + seconds
        self._running: tuple[subprocess.Popen[bytes], Connection] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stop()

    def check_time(self) -> None:
        if time.monotonic() >= self._deadline:
            raise OutOfTimeError

    def solve(self, reduced: Reduced, nodes: int = 0) -> Answer:
        """Solve in whole numbers within so many `nodes` of branching, or with none in real ones."""
        self.check_time()
        program, rows = reduced.program, reduced.program.rows
        if reduced.infeasible:
            return Answer(infeasible=True)
        if not program.size:
            return Answer(solution=reduced.expand([]))
        columns = program.low, program.high, program.cost, program.integer
        lists = rows.matrix.indptr, rows.matrix.indices, rows.matrix.data, rows.lower, rows.upper
        connection = self._connection()
        try:
            connection.send((*(each.tolist() for each in (*columns, *lists)), nodes))
            while not connection.poll(0.2):
                self.check_time()
            reply = connection.recv()
        except (EOFError, OSError):
            self._stop()
            return Answer()
        if isinstance(reply, str):
            raise RunError(f"python-mip cannot run CBC: {reply}")
        infeasible, solution = reply
        return Answer(infeasible, None if solution is None else reduced.expand(solution))

    def _connection(self) -> Connection:
        # Not multiprocessing, whose workers may have no children and which runs __main__ again.
        if self._running is None:
            ours, theirs = Pipe()
            with theirs:
                process = subprocess.Popen(
                    [sys.executable, "-P", _SCRIPT, str(theirs.fileno()), str(os.getpid())],
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                    pass_fds=[theirs.fileno()],
                    env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
                    start_new_session=True,  # Ctrl-C is for the parent to answer
                )
            self._running = process, ours
        return self._running[1]

    def _stop(self) -> None:
        if self._running is not None:
            (process, connection), self._running = self._running, None
            process.kill()
            process.wait()
            connection.close()
