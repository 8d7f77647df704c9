"""Bringing the warnings of tasks to the caller, from whichever process they ran in."""

import os
import sys
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, NamedTuple
from uuid import uuid4

Notice = tuple[str, type[Warning]]

_INTERPRETER = uuid4().hex
_heard: ContextVar[list[Notice] | None] = ContextVar("heard", default=None)


class Warned(NamedTuple):
    """A task's result, with the warnings that it and the tasks before it gave."""

    value: Any
    notices: list[Notice]


def this_process() -> tuple[str, int]:
    return _INTERPRETER, os.getpid()


@dataclass(frozen=True)
class Relay:
    """A task's function. In another process than `caller`, it passes its warnings on.

    They travel with the result, as `Warned`, for the runner to issue. Under plain `compute()` there
    is no runner, so with `at_once` they go through a cluster's own channel.
    """

    function: Callable[..., Any]
    caller: tuple[str, int]
    at_once: bool = False

    def __call__(self, *args: Any) -> Any:
        if self.caller == this_process() or (self.at_once and not _is_worker()):
            return self.function(*args)
        with _listening() as heard:
            heard += [n for arg in args if isinstance(arg, Warned) for n in arg.notices]
            value = self.function(*(arg.value if isinstance(arg, Warned) else arg for arg in args))
        if heard and not self.at_once:
            return Warned(value, list(dict.fromkeys(heard)))
        for notice in heard:
            with _listening():  # It would also show the warning here.
                sys.modules["distributed"].warn(*notice)
        return value


def issued(result: Any) -> Any:
    """Return a task's own result, once the warnings that came with it are issued."""
    if not isinstance(result, Warned):
        return result
    for text, category in result.notices:
        warnings.warn(text, category, stacklevel=2)
    return result.value


class RelayingPool(ProcessPoolExecutor):
    """For dask's scheduler "processes": the warnings of any task come back with its result."""

    def submit(self, function: Callable[..., Any], /, *args: Any, **_: Any) -> Future[Any]:
        future: Any = super().submit(Relay(function, this_process()), *args)
        future.result = lambda: issued(Future.result(future))
        return future


@contextmanager
def once_each() -> Iterator[None]:
    """Within this block a warning is shown once, however many pairs or blocks give it."""
    show, seen = warnings.showwarning, dict[Notice, object]()

    def show_first(message: Any, category: type[Warning], *place: Any, **more: Any) -> None:
        if seen.setdefault((str(message), category), mark := object()) is mark:
            show(message, category, *place, **more)

    warnings.showwarning = show_first
    try:
        yield
    finally:
        warnings.showwarning = show


@dataclass(frozen=True)
class _Collector:
    """Takes the place of `warnings.showwarning`. `catch_warnings` would not do for threads."""

    show: Callable[..., None]

    def __call__(self, message: Any, category: type[Warning], *place: Any, **more: Any) -> None:
        if (heard := _heard.get()) is None:
            self.show(message, category, *place, **more)
        else:
            heard.append((str(message), category))


@contextmanager
def _listening() -> Iterator[list[Notice]]:
    if not isinstance(warnings.showwarning, _Collector):
        warnings.showwarning = _Collector(warnings.showwarning)
    # Setting any filter makes Python forget what it has shown, as for an earlier caller.
    warnings.simplefilter("default", UserWarning, append=True)
    heard: list[Notice] = []
    token = _heard.set(heard)
    try:
        yield heard
    finally:
        _heard.reset(token)


def _is_worker() -> bool:
    with suppress(KeyError, ValueError):
        return bool(sys.modules["distributed"].get_worker())
    return False
