"""Letting the command's process keep the memory that it frees."""

import ctypes
import platform

_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -2, -3, -8  # as in glibc's malloc.h


def keep_freed_memory() -> None:
    """Each tile allocates the same arrays, and fresh pages for them cost a fifth of the time.

    A program that imports xunwrap keeps its own settings.
    """
    if platform.libc_ver()[0] == "glibc":
        settings = {_ARENA_MAX: 1, _MMAP_THRESHOLD: 2**25, _TRIM_THRESHOLD: 2**29, _TOP_PAD: 2**24}
        for name, value in settings.items():
            ctypes.CDLL(None).mallopt(name, value)
