"""Files that appear whole or not at all."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Stage:
    scratch: Path
    home: Path

    def draft(self, path: Path) -> Path:
        """Where to write what will become `path`."""
        draft = self.scratch / "drafts" / path.absolute().relative_to(self.home)
        draft.parent.mkdir(parents=True, exist_ok=True)
        return draft


@contextmanager
def staged(paths: Sequence[Path], overwrite: bool) -> Iterator[Stage]:
    """Check that `paths` are free before any work, and move their drafts there after it."""
    for path in paths:
        if path.is_dir():
            raise IsADirectoryError(f"{path} is a folder; name a file")
        if path.exists() and not overwrite:
            raise FileExistsError(f"{path} exists; choose another path, or give overwrite=True")
    home = next(
        folder
        for folder in paths[0].absolute().parents
        if all(path.absolute().is_relative_to(folder) for path in paths)
    )
    home.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".xunwrap-", dir=home) as scratch:
        stage = Stage(Path(scratch), home)
        yield stage
        for path in paths:
            path.parent.mkdir(parents=True, exist_ok=True)
            stage.draft(path).replace(path)
