"""Handing freed memory back to the system."""

import ctypes
import sys


def release_freed() -> None:
    """glibc keeps a freed block, and once small ones have split it, takes as much again for the next."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
