"""Where the temporary files of large images lie."""

import tempfile
from pathlib import Path
from types import SimpleNamespace

import pytest

from xunwrap.plan import spill


@pytest.mark.parametrize("kind", ["tmpfs", "ext4"])
def test_a_temporary_folder_in_memory_is_not_used(monkeypatch, kind):
    usual = Path(tempfile.gettempdir()).resolve()
    mounts = [
        SimpleNamespace(mountpoint=str(usual), fstype=kind),
        SimpleNamespace(mountpoint=usual.anchor, fstype="overlay"),
    ]
    monkeypatch.setattr(spill.psutil, "disk_partitions", lambda all: mounts)
    assert spill._default_folder.__wrapped__() == ("/var/tmp" if kind == "tmpfs" else str(usual))
