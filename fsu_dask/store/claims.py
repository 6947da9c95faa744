"""Take turns at a target, across threads, processes and machines.

A claim is a file in a run's scratch folder, so it ends with the run, and needs nothing of a file
system but that a listing shows what was written. Object stores and many shared disks can't lock.
"""

import random
import time
from contextlib import suppress

from fsu_dask.errors import InputError
from fsu_dask.store.location import Location
from fsu_dask.store.scratch_folder import SILENCE_SECONDS, Scratch, scratches_of

CLAIM = "claim"
PATIENCE_SECONDS = 60.0
_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.01, 1.0


def claim(scratch: Scratch, target: Location) -> None:
    """Wait until `scratch` is the only live run with a claim on `target`."""
    deadline, pause = time.monotonic() + PATIENCE_SECONDS, _FIRST_PAUSE_SECONDS
    while True:
        # Of two runs that get here together, at least one sees the other's claim.
        (scratch.folder / CLAIM).write(b"")
        if not any(_has_claim(other) for other in scratches_of(target) if other != scratch):
            return
        release(scratch)
        if time.monotonic() >= deadline:
            raise InputError(
                f"Another run is writing {target}. Try again when it has ended, or if it was "
                f"killed on another machine, in {SILENCE_SECONDS // 60} minutes."
            )
        # Not the shared generator: runs that were seeded alike would meet again and again.
        time.sleep(random.SystemRandom().uniform(0, pause))
        pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)


def release(scratch: Scratch) -> None:
    with suppress(NotADirectoryError):
        scratch.folder.remove_files([CLAIM])


def _has_claim(scratch: Scratch) -> bool:
    with suppress(PermissionError):
        # By a listing, since NFS remembers for a while that a name wasn't there.
        return CLAIM in scratch.folder.children() and scratch.is_live()
    return False
