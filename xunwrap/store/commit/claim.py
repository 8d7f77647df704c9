"""A lease that allows one writer per output, without file locks, which object stores lack.

A writer puts a uniquely named claim file into the work area, and proceeds only if it then sees no
other. Of two simultaneous writers at least one sees the other, withdraws, and retries after a
random delay. A claim is stale if its process has ended or, where that cannot be looked up (on
another machine), if its file is not renewed within `LEASE_SECONDS`.
"""

import getpass
import json
import os
import random
import socket
import threading
import time
import warnings
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any
from uuid import uuid4

import psutil

from xunwrap.plan.runner import WriteError
from xunwrap.store.commit.target import Target

PREFIX = "xunwrap-claim-"
RENEWAL_SECONDS = 5.0
"""Interval at which a writer rewrites its claim. A judgement: it must be well below the lease."""
LEASE_SECONDS = 60.0
"""A claim that is not renewed for this long is stale.

A judgement: a longer lease delays resuming after a crash on another machine, and a shorter one lets
a writer that merely stalls lose its claim.
"""

_held: set[str] = set()
"""The claim files that this process holds."""
_last_seen: dict[str, float] = {}
"""When this process has last found each claim file."""


class BusyError(FileExistsError):
    """Another run is writing to the output."""


@dataclass(frozen=True)
class Lease:
    """A claim as tasks know it, in whichever process they run."""

    work: Target
    name: str
    output: str

    def check(self) -> None:
        """Raise if the claim is lost. Its file is looked for once in each `RENEWAL_SECONDS`."""
        if abs(time.time() - _last_seen.get(self.name, 0)) > RENEWAL_SECONDS:
            self.confirm()

    def confirm(self) -> None:
        now = time.time()
        if self.work.get(self.name) is None:
            raise WriteError(
                f"this run has lost its claim on {self.output}: it was suspended and another run "
                f"took over, or {self.work.name} is gone or not on a disk that all workers share; "
                "run again when no other run writes there"
            )
        _last_seen[self.name] = now


class Claim:
    """Takes the claim on `output`, whose work area is `work`, or raises `BusyError`."""

    def __init__(self, work: Target, output: str) -> None:
        self._work, self._output, self._name = work, output, f"{PREFIX}{uuid4().hex}.json"
        self._owner, self._renewed = _this_process(), time.time()
        self._released, self._lock = threading.Event(), threading.Lock()
        self.lease = Lease(work, self._name, output)
        _held.add(self._name)
        try:
            while not self._try_to_take():
                time.sleep(random.random())
        except BaseException:
            self.release()
            raise
        threading.Thread(target=self._renew_until_released, daemon=True).start()

    def check(self) -> None:
        """Raise `WriteError` if this process stalled and another writer took the claim."""
        if time.time() - self._renewed > LEASE_SECONDS / 2:
            self._renew()

    def release(self) -> None:
        self._released.set()
        with self._lock, suppress(OSError):
            try:
                self._work.remove(self._name)
                self._work.remove_if_empty()
            finally:
                _held.discard(self._name)

    def _try_to_take(self) -> bool:
        """Remove stale claims and write this one. If another appears, withdraw: return False."""
        for name in self._others():
            self._refuse_if_alive(name)
            self._work.remove(name)
        self._put()
        if others := self._others():
            self._work.remove(self._name)
        return not others

    def _others(self) -> list[str]:
        return [name for name in self._work.children() - {self._name} if name.startswith(PREFIX)]

    def _refuse_if_alive(self, name: str) -> None:
        if (seen := self._work.get(name)) is None:
            return
        try:
            owner = json.loads(seen)
            who = "{user} on {host} (process {pid}, since {since})".format(**owner)
            alive = _is_alive(name, owner)
        except (ValueError, KeyError, TypeError):
            who, alive = "an unknown writer", None
        if alive or (alive is None and self._is_renewed(name, seen, who)):
            raise BusyError(
                f"{self._output} is being written by {who}; wait for that run, or stop it"
            )

    def _is_renewed(self, name: str, seen: bytes, who: str) -> bool:
        """Tell whether the file changes from `seen` within the lease.

        It is polled, because the time written in it comes from another machine's clock.
        """
        started, warned = time.monotonic(), False
        while (waited := time.monotonic() - started) < LEASE_SECONDS:
            if waited > 2 * RENEWAL_SECONDS and not warned:
                warned = True
                warnings.warn(
                    f"{self._output} is claimed by {who}, which seems to have died; taking over "
                    f"if the claim is not renewed within {LEASE_SECONDS:.0f} s",
                    stacklevel=2,
                )
            time.sleep(RENEWAL_SECONDS / 5)
            if (now := self._work.get(name)) != seen:
                return now is not None
        return False

    def _renew_until_released(self) -> None:
        while not self._released.wait(RENEWAL_SECONDS):
            with suppress(OSError):
                self._renew()

    def _renew(self) -> None:
        with self._lock:
            if self._released.is_set():
                return
            self.lease.confirm()
            self._put()

    def _put(self) -> None:
        now = time.time()
        self._work.put({self._name: json.dumps(self._owner | {"renewed": now}).encode()})
        self._renewed = now


def _this_process() -> dict[str, Any]:
    user = "an unnamed user"
    with suppress(KeyError, OSError):
        user = getpass.getuser()
    return {
        "user": user,
        "host": socket.gethostname(),
        "machine": _machine(),
        "pid": os.getpid(),
        "started": psutil.Process().create_time(),
        "since": f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC",
    }


def _machine() -> str:
    """Identify the namespace of process IDs. Containers may share a host name but not their IDs."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{socket.gethostname()} {boot} {Path('/proc/self/ns/pid').readlink()}"
    except OSError:
        return socket.gethostname()


def _is_alive(name: str, owner: dict[str, Any]) -> bool | None:
    """Tell whether the owner of the claim file `name` is running; `None` if that cannot
    be looked up.

    The start time (to within 2 s) tells the owner from a later process with the same ID.
    """
    if owner["machine"] != _machine():
        return None
    if owner["pid"] == os.getpid():
        return name in _held
    try:
        process = psutil.Process(owner["pid"])
        if process.status() == psutil.STATUS_ZOMBIE:
            return False
        return abs(process.create_time() - owner["started"]) < 2 or None
    except psutil.Error:
        return None if psutil.pid_exists(owner["pid"]) else False
