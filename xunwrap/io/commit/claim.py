"""One writer at a time, on a disk or an object store, neither of which need offer a lock.

A writer puts a file with its name into the work area, and goes on only if it then sees no other.
Of two that come at once, at least one sees the other. Whether the owner of a claim is alive shows
in its process if that ran on this machine, and otherwise in the file, which it keeps renewing.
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
from datetime import UTC, datetime
from pathlib import Path
from typing import Any
from uuid import uuid4

import psutil

from xunwrap.chunks.execute import WriteError
from xunwrap.io.commit.target import Target

PREFIX = "xunwrap-claim-"
RENEWAL_SECONDS = 5.0
LEASE_SECONDS = 60.0
"""A claim that is not renewed for so long is that of a dead writer."""

_held: set[str] = set()


class BusyError(FileExistsError):
    """Another writer has the output."""


class Claim:
    """Made by taking the claim on the `output` whose work area is `work`."""

    def __init__(self, work: Target, output: str) -> None:
        self._work, self._output, self._name = work, output, f"{PREFIX}{uuid4().hex}.json"
        self._owner, self._renewed = _this_process(), time.time()
        self._released, self._lock = threading.Event(), threading.Lock()
        _held.add(self._name)
        try:
            while not self._take():
                time.sleep(random.random())
        except BaseException:
            self.release()
            raise
        threading.Thread(target=self._keep, daemon=True).start()

    def check(self) -> None:
        """Stop a writer that stood still for so long that another has taken over."""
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

    def _take(self) -> bool:
        for name in self._others():
            self._refuse_if_alive(name)
            self._work.remove(name)
        self._put()
        if rivals := self._others():
            self._work.remove(self._name)
        return not rivals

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
        """Watches the file, since the clocks of two machines may differ."""
        started, told = time.monotonic(), False
        while (waited := time.monotonic() - started) < LEASE_SECONDS:
            if waited > 2 * RENEWAL_SECONDS and not told:
                told = True
                warnings.warn(
                    f"{self._output} is claimed by {who}, which seems to have died; taking over "
                    f"after {LEASE_SECONDS:.0f} s without a sign of life",
                    stacklevel=2,
                )
            time.sleep(RENEWAL_SECONDS / 5)
            if (now := self._work.get(name)) != seen:
                return now is not None
        return False

    def _keep(self) -> None:
        while not self._released.wait(RENEWAL_SECONDS):
            with suppress(OSError):
                self._renew()

    def _renew(self) -> None:
        with self._lock:
            if self._released.is_set():
                return
            if self._work.get(self._name) is None:
                raise WriteError(
                    f"this run has lost its claim on {self._output}, as when it stood still and "
                    "another took over; run again when no other run writes there"
                )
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
    """Equal only where process numbers mean the same. Containers may share a host's name."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{socket.gethostname()} {boot} {Path('/proc/self/ns/pid').readlink()}"
    except OSError:
        return socket.gethostname()


def _is_alive(name: str, owner: dict[str, Any]) -> bool | None:
    """`None` if the list of this machine's processes does not tell."""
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
