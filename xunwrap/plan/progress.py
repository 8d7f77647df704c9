"""The progress bar, and the notice that Numba is compiling."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Self

from numba.core import event

_BAR = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"
_SECONDS_BETWEEN_LOG_LINES = 30
"""For output to a file. A convention: less fills the log, and more makes a job look stalled."""


class Progress:
    """A bar on standard error that moves with the tasks and counts the finished pairs."""

    def __init__(
        self, title: str, total: int, done: int, *, show: bool, unit: str = "pairs"
    ) -> None:
        with warnings.catch_warnings():
            # Without ipywidgets tqdm falls back to text, which needs no warning.
            warnings.filterwarnings("ignore", "IProgress not found")
            from tqdm.auto import tqdm

        is_interactive = sys.stderr.isatty() or "ipykernel" in sys.modules
        self._total, self._done, self._unit = total, done, unit
        self._bar = tqdm(
            desc=title,
            total=total,
            initial=done,
            bar_format=_BAR,
            postfix=self._count(),
            mininterval=0.1 if is_interactive else _SECONDS_BETWEEN_LOG_LINES,
            maxinterval=_SECONDS_BETWEEN_LOG_LINES,
            miniters=0,
            smoothing=0,
            disable=not show,
        )

    @classmethod
    def none(cls) -> Self:
        return cls("", 0, 0, show=False)

    def advance(self, pairs: float) -> None:
        """Move the bar by the work of `pairs` pairs, which may be a fraction."""
        self._bar.update(min(pairs, self._total - self._bar.n))

    def finish(self, pairs: int) -> None:
        """Add `pairs` to the count of pairs that are stored."""
        self._done += pairs
        self._bar.set_postfix_str(self._count(), refresh=False)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._done == self._total:
            self._bar.n = self._total
        self._bar.close()

    def _count(self) -> str:
        return f"{self._done}/{self._total} {self._unit}" if self._total > 1 else ""


class CompileNotice(event.Listener):
    """Prints one notice when a kernel is compiled. Numba sends no event for a cached kernel."""

    said = False

    def on_start(self, event: event.Event) -> None:
        is_xunwrap = event.data["dispatcher"].py_func.__module__.startswith("xunwrap.")
        if is_xunwrap and not CompileNotice.said:
            from tqdm import tqdm

            CompileNotice.said = True
            later = "later runs skip this"
            if event.data["dispatcher"].stats.cache_path is None:
                later = "to keep them for later runs, set NUMBA_CACHE_DIR to a writable folder"
            tqdm.write(f"Compiling the solvers for this machine; {later}.", sys.stderr)

    def on_end(self, event: event.Event) -> None:
        pass


def announce_compiling_from_now_on() -> None:
    """Print the notice when this worker process first compiles a kernel."""
    event.register("numba:compile", CompileNotice())


@contextmanager
def announce_compiling(show: bool) -> Iterator[None]:
    """Within this block, print the notice if this process compiles a kernel."""
    with event.install_listener("numba:compile", CompileNotice()) if show else nullcontext():
        yield
