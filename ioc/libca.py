"""The choice of libca, the Channel Access client library that pyepics wraps."""

import ctypes
import os
import platform
from contextlib import suppress

from symfb.errors import InputError


def load_libca() -> None:
    """Load a libca that runs on this processor, or say how to get one. Call it before pyepics."""
    from epics import ca

    if platform.machine() == "aarch64":  # pyepics would take its own for x86-64.
        with suppress(ImportError):
            from epicscorelibs.path import get_lib

            os.environ.setdefault("PYEPICS_LIBCA", get_lib("ca"))
    try:
        ctypes.CDLL(ca.find_libca())
    except (OSError, ca.ChannelAccessException) as error:
        raise InputError(
            f"there is no Channel Access library for {platform.machine()} ({error}): "
            "pip install epicscorelibs, or name EPICS base's libca.so in PYEPICS_LIBCA"
        ) from error
