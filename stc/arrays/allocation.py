"""A setting of the allocator, for processes that are ours."""

import ctypes
import platform

TRIM_THRESHOLD, MMAP_THRESHOLD = -1, -3  # glibc's numbers for them


def keep_freed_memory() -> None:
    """Makes glibc keep freed arrays, or each layer of a net would fault its pages in anew."""
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(MMAP_THRESHOLD, 2**27)
        libc.mallopt(TRIM_THRESHOLD, 2**29)
