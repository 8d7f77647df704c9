"""Tuning glibc's malloc, so that the command reuses freed memory."""

import ctypes
import platform

_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -2, -3, -8  # as in glibc's malloc.h


def keep_freed_memory() -> None:
    """Keep freed memory in the process, instead of returning it to the operating system.

    Every tile allocates arrays of the same sizes, and page faults on fresh memory cost a fifth of
    the run time. So all threads share one heap, which serves arrays of up to 32 MiB, grows 16 MiB
    beyond each request, and shrinks only when 512 MiB are free at its top. Larger sizes hold more
    idle memory, and smaller ones fault more often. They are a judgement: no benchmark varies them.

    Only the command calls this. A program that imports xunwrap keeps its own settings.
    """
    if platform.libc_ver()[0] == "glibc":
        settings = {_ARENA_MAX: 1, _MMAP_THRESHOLD: 2**25, _TRIM_THRESHOLD: 2**29, _TOP_PAD: 2**24}
        for name, value in settings.items():
            ctypes.CDLL(None).mallopt(name, value)
