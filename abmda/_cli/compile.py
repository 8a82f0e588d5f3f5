"""`abmda compile`."""

from time import monotonic

from abmda._cli.options import Cores, Quiet
from abmda._errors import RunError


def command(cores: Cores = None, quiet: Quiet = False) -> None:
    """Compile every sampler now, as for an image or a cluster, so that no run has to."""
    from abmda._api.rehearsals import REHEARSALS, rehearse
    from abmda._jit.cache import written_folder
    from abmda._running.workers import open_workers

    try:
        began, names, folder = monotonic(), list(REHEARSALS), written_folder()
    except OSError as error:
        raise RunError(str(error)) from None
    with open_workers(cores=cores, most=len(names)) as workers:
        if not quiet:
            print(f"Compiling into {folder}, {workers.count} at a time.", flush=True)
        for index, _ in workers.as_done(rehearse, None, names):
            if not quiet:
                print(f"{monotonic() - began:4.0f} s  {names[index]}", flush=True)
