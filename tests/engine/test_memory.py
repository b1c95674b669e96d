"""Freed memory goes back to the system."""

import platform

import psutil
import pytest

from symfb.hosting.process import release_free_memory


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc has malloc_trim")
def test_holes_in_the_heap_are_given_back():
    blocks = [bytes([index % 256]) * 64_000 for index in range(1000)]
    del blocks[::2]
    before = psutil.Process().memory_info().rss
    release_free_memory()
    assert before - psutil.Process().memory_info().rss > 16e6
