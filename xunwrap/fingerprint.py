"""A checksum of any Python value, functions included, that is the same in every process.

A pickle's hash would not do: pickles differ from run to run, and hold an importable function by its
name only, so they miss a change in its code.
"""

import dataclasses
import hashlib
import sys
import sysconfig
from collections.abc import Iterable, Iterator
from contextlib import suppress
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any
from uuid import uuid4

import numpy as np

_PLAIN = (type(None), bool, int, float, complex, str, bytes)


def fingerprint(value: Any) -> str:
    """Return the checksum, as 16 hexadecimal digits.

    An object without readable state, such as a lock, contributes only its type. A value that is
    nested too deeply gets a random checksum, so it never counts as unchanged.
    """
    try:
        return _digest([value], {})
    except RecursionError:
        return uuid4().hex[:16]


def _digest(value: Any, seen: dict[int, tuple[Any, str]]) -> str:
    """Return SHA-256 of the type's name and the digests of the parts. `seen` caches them by id."""
    if type(value) in _PLAIN:
        return repr(value)
    if id(value) not in seen:
        # Keep a reference, so that the id is not reused. "itself" ends a circular reference.
        seen[id(value)] = value, "itself"
        parts = [_digest(part, seen) for part in _parts(value)]
        if isinstance(value, dict | set | frozenset):
            parts.sort()
        text = repr([type(value).__qualname__, parts])
        seen[id(value)] = value, hashlib.sha256(text.encode()).hexdigest()[:16]
    return seen[id(value)][1]


def _parts(value: Any) -> Iterable[Any]:
    """Return the values that determine `value`."""
    match value:
        case list() | tuple() | set() | frozenset():
            return value
        case dict():
            return value.items()
        case np.ndarray() if not value.dtype.hasobject:
            return str(value.dtype), value.shape, hashlib.sha256(value.tobytes()).digest()
        case ModuleType():
            return [value.__name__]
        case CodeType():
            return value.co_code, value.co_names, value.co_consts
        case FunctionType():
            return _function_parts(value)
        case MethodType():
            return value.__func__, value.__self__
        case staticmethod() | classmethod():
            return [value.__func__]
        case property():
            return [value.fget]
        case type() if _is_user_code(value.__module__):
            members = {k: v for k, v in vars(value).items() if k[:2] != "__" or callable(v)}
            return value.__qualname__, value.__bases__, members
        case type():
            return value.__module__, value.__qualname__
    return _object_parts(value)


def _object_parts(value: Any) -> Iterable[Any]:
    """Return the type and state of an instance: its dataclass fields, or what pickle would save."""
    if dataclasses.is_dataclass(value):
        return type(value), [getattr(value, f.name, None) for f in dataclasses.fields(value)]
    if callable(value) and hasattr(value, "py_func"):  # A Numba function's pickle has a random id.
        return [value.py_func]
    parts = [type(value), getattr(value, "__wrapped__", None) if callable(value) else None]
    with suppress(Exception):
        state = value.__reduce_ex__(4)
        parts += [list(part) if isinstance(part, Iterator) else part for part in state]
    return parts


def _function_parts(function: FunctionType) -> Iterator[Any]:
    """Yield the code, defaults and closure of a function; in user code also the globals
    that it reads.
    """
    yield from (function.__code__, function.__defaults__, function.__kwdefaults__)
    for cell in function.__closure__ or ():
        with suppress(ValueError):
            yield cell.cell_contents
    if _is_user_code(function.__module__):
        names = sorted(_names(function.__code__))
        for value in (function.__globals__[n] for n in names if n in function.__globals__):
            yield value
            if isinstance(value, ModuleType) and _is_user_code(value.__name__):
                yield [vars(value).get(name) for name in names]


def _names(code: CodeType) -> set[str]:
    inner = (_names(value) for value in code.co_consts if isinstance(value, CodeType))
    return set(code.co_names).union(*inner)


def _is_user_code(module: str | None) -> bool:
    """Tell whether a module is the user's script or notebook, and not an installed library.

    Only user code has its globals hashed: those of a library include caches, which vary.
    """
    if module == "__main__" or module not in sys.modules:
        return True
    path = getattr(sys.modules[module], "__file__", None) or ""
    installed = "-packages" in path or path.startswith(sysconfig.get_path("stdlib"))
    return bool(path) and not installed and module.partition(".")[0] != "xunwrap"
