"""The C library's heap, in a process that runs for weeks."""

import ctypes


def release_free_memory() -> None:
    """glibc keeps what each thread has freed, so every worker thread would stay at its peak."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(ctypes.c_size_t(0))
