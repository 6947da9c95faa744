"""The folder in which a result is built, and how to tell a live run's from a dead one's."""

import hashlib
import os
import re
import secrets
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING

import psutil

from fsu_dask.runtime.visibility import check_output_visible
from fsu_dask.store.location import Location, locate, names_netcdf

if TYPE_CHECKING:
    from distributed import Client

PREFIX = ".fsu-dask-"
HEARTBEAT = "alive"
HEARTBEAT_SECONDS = 30
# A run on another machine counts as dead after this long without a heartbeat.
SILENCE_SECONDS = 600
_GIVEN_UP = b"given up"
# The owner is in the name, so that no moment exists at which a folder has none.
_OWNER = r"(?P<machine>[0-9a-f]{8})-(?P<pid>\d+)-(?P<started>\d+)-[0-9a-f]{8}"


@dataclass(frozen=True)
class Scratch:
    folder: Location

    @classmethod
    def plan(cls, target: Location) -> "Scratch":
        """A name of this process's own. Nothing is created yet."""
        home, prefix = _home_and_prefix(target)
        owner = f"{_machine()}-{os.getpid()}-{int(time.time())}-{secrets.token_hex(4)}"
        return cls(home / f"{prefix}{owner}")

    @property
    def new(self) -> Location:
        """Where the result is written."""
        return self.folder / "new"

    def is_present(self) -> bool:
        return (self.folder / HEARTBEAT).read() is not None

    def check_visible(self, client: "Client", target: Location) -> None:
        check_output_visible(client, (self.folder / HEARTBEAT).address, target.address)

    def is_live(self) -> bool:
        heartbeat = (self.folder / HEARTBEAT).read() or b""
        owner = re.search(f"{_OWNER}$", self.folder.path)
        if owner is None or heartbeat == _GIVEN_UP:
            return False
        started = int(owner["started"])
        if owner["machine"] == _machine():
            return _is_running(int(owner["pid"]), started)
        last_seen = int(heartbeat) if heartbeat.isdigit() else 0
        return time.time() - max(started, last_seen) < SILENCE_SECONDS

    @contextmanager
    def kept_alive(self) -> Iterator[None]:
        """Create the folder, and show other machines that it is in use."""
        stop = threading.Event()

        def keep_beating() -> None:
            while not stop.wait(HEARTBEAT_SECONDS):
                # Whatever keeps this write from working is reported by the result's own writes.
                with suppress(Exception):
                    if self.is_present():
                        self._beat()

        self._beat()
        beating = threading.Thread(target=keep_beating, daemon=True)
        beating.start()
        try:
            yield
        finally:
            stop.set()
            beating.join()

    def give_up(self) -> None:
        """Leave the folder for the next run to settle, even one in this process."""
        (self.folder / HEARTBEAT).write(_GIVEN_UP)

    def remove(self) -> None:
        # The heartbeat goes first: a task that is still writing then clears up after itself.
        with suppress(NotADirectoryError):
            self.folder.remove_files([HEARTBEAT])
        self.folder.remove_tree()

    def _beat(self) -> None:
        heartbeat, now = self.folder / HEARTBEAT, b"%d" % time.time()
        if self.folder.is_local and self.is_present():
            with open(heartbeat.path, "r+b") as file:  # not truncated, so never seen empty
                file.write(now)
        else:
            heartbeat.write(now)


def scratches_of(target: Location) -> list[Scratch]:
    """The scratch folders of all runs, live or dead, that write to `target`."""
    home, prefix = _home_and_prefix(target)
    pattern = re.compile(re.escape(prefix) + _OWNER)
    return [Scratch(home / name) for name in home.children() if pattern.fullmatch(name)]


def ended_beside(target: Location) -> list[Scratch]:
    """The scratch folders next to a local `target` whose processes ran here, and have ended."""
    if not target.is_local:
        return []
    home, pattern = (
        _home_and_prefix(target)[0],
        re.compile(rf"{re.escape(PREFIX)}[0-9a-f]{{8}}-{_OWNER}"),
    )
    owners = filter(None, map(pattern.fullmatch, home.children()))
    return [
        Scratch(home / owner[0])
        for owner in owners
        if owner["machine"] == _machine()
        and not _is_running(int(owner["pid"]), int(owner["started"]))
    ]


def _home_and_prefix(target: Location) -> tuple[Location, str]:
    parent, name = os.path.split(target.path)
    if target.is_local or names_netcdf(name):  # a rename needs a sibling, and a file has no inside
        return locate(parent) if target.is_local else target.parent, f"{PREFIX}{_digest(name)}-"
    return target, PREFIX  # on an object store, access is often limited to the target's prefix


def _machine() -> str:
    """Names the set of processes whose ids this one can check: containers may share a host name."""
    try:
        namespace = os.readlink("/proc/self/ns/pid")
    except OSError:
        namespace = ""
    return _digest(socket.gethostname() + namespace)


def _is_running(pid: int, started: int) -> bool:
    try:
        process = psutil.Process(pid)
        id_was_reused = process.create_time() > started + SILENCE_SECONDS
        return process.status() != psutil.STATUS_ZOMBIE and not id_was_reused
    except psutil.NoSuchProcess:
        return False
    except psutil.AccessDenied:
        return True


def _digest(text: str) -> str:
    return hashlib.sha256(os.fsencode(text)).hexdigest()[:8]
