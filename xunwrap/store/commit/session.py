"""A `Target` in an Icechunk session, which its owner commits.

Icechunk takes only Zarr's own keys, so the work area is a temporary folder. Other processes write
to forks of the session, which their receipts bring back to be merged.
"""

import pickle
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import dask

from xunwrap.plan.internals import in_zarr_loop
from xunwrap.plan.runner import shares_memory
from xunwrap.store.commit.folder import Folder
from xunwrap.store.commit.target import Listed, Target


@dataclass(frozen=True)
class Session(Target):
    store: Any
    """An `IcechunkStore`."""
    area: Folder | None = None
    is_fork: bool = False
    is_transaction: ClassVar[bool] = True

    @contextmanager
    def in_use(self) -> Iterator[Self]:
        session, parent = self.store.session, dask.config.get("temporary-directory", None)
        if (forks := not shares_memory()) and session.has_uncommitted_changes:
            raise ValueError(
                "other processes cannot write to an Icechunk session that has uncommitted "
                "changes; commit them, and start a new session"
            )
        store = session.fork().store if forks else self.store
        try:
            with tempfile.TemporaryDirectory(prefix="xunwrap-", dir=parent) as folder:
                yield replace(self, store=store, area=Folder.at(folder) / "work", is_fork=forks)
        finally:
            if forks:
                session.merge(store.session)

    def work_areas(self) -> list[Target]:
        assert self.area is not None
        return [self.area]

    def for_tasks(self) -> Self:
        """Return a copy of the fork, which does not grow with what is merged later."""
        if not self.is_fork:
            return self
        return replace(self, store=pickle.loads(pickle.dumps(self.store.session)).store)

    def changes(self) -> list[Any]:
        return [self.store.session] * self.is_fork

    def merge(self, changes: list[Any]) -> None:
        if changes:
            self.store.session.merge(*changes)

    def put(self, contents: Mapping[str, bytes]) -> None:
        """Metadata go before the chunks that they describe, and parents before their children."""
        keys = sorted(contents, key=lambda key: (not key.endswith("zarr.json"), key.count("/")))
        super().put({key: contents[key] for key in keys})

    def move_from(self, source: Any, moves: Mapping[str, str]) -> None:
        self.put(dict(zip(moves, source.get_all(moves.values()))))

    def _children(self) -> list[str]:
        return super()._children() if self._is_node() else []

    def _listing(self) -> dict[str, Listed]:
        """List the keys without their sizes, which Icechunk guards itself."""

        async def listed() -> list[str]:
            return [key async for key in self.store.list_prefix(self.prefix)]

        keys = in_zarr_loop(listed()) if self._is_node() else []
        return {key.removeprefix(f"{self.prefix}/"): Listed(0) for key in keys}

    def _get(self, names: Any) -> list[bytes | None]:
        names = list(names)
        own = [n for n in names if n.endswith("zarr.json") or "/c/" in f"/{self.key(n)}/"]
        found = dict(zip(own, super()._get(own)))
        return [found.get(name) for name in names]

    def _remove(self, name: str) -> None:
        """Remove an array or a group. Metadata are replaced in place, and not removed first."""
        if name and (self / name)._is_node():
            in_zarr_loop(self.store.delete_dir(self.key(name)))

    def _is_node(self) -> bool:
        return self.get("zarr.json") is not None
