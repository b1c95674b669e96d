"""What we use of EPICS base's C interface, beside what `softioc` wraps.

Each structure is declared as far as we read it. Every call releases the GIL, as it must: a
client's thread may hold a record's lock while it waits for the GIL.
"""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from ctypes import (
    CFUNCTYPE,
    POINTER,
    Structure,
    c_char_p,
    c_int,
    c_long,
    c_short,
    c_uint,
    c_void_p,
)
from typing import Any

from epicscorelibs.path import get_lib

CA_FILE = get_lib("ca")
com, core = (ctypes.CDLL(get_lib(name), ctypes.RTLD_GLOBAL) for name in ("Com", "dbCore"))

VALUE_EVENT = 1
NOTIFY_OK, NOTIFY_ERROR = 0, 2


class Address(Structure):
    """dbAddr, in dbAddr.h"""

    _fields_ = (
        *((name, c_void_p) for name in ("precord", "pfield", "pfldDes")),
        ("no_elements", c_long),
        *((name, c_short) for name in ("field_type", "field_size", "special", "dbr_field_type")),
    )


class ClientChannel(Structure):
    """dbChannel, in dbChannel.h"""

    _fields_ = (("name", c_char_p), ("addr", Address))


class TrappedWrite(Structure):
    """asTrapWriteMessage, in asTrapWrite.h"""

    _fields_ = (
        *(("userid", c_char_p), ("hostid", c_char_p)),
        *(("serverSpecific", POINTER(ClientChannel)), ("userPvt", c_void_p)),
        *(("dbrType", c_int), ("no_elements", c_int), ("data", c_void_p)),
    )


class ListNode(Structure):
    """ellCheckNode, in dbNotify.h"""

    _fields_ = (("next", c_void_p), ("previous", c_void_p), ("isOnList", c_int))


class Notify(Structure):
    """processNotify, in dbNotify.h: a client that waits for its write to complete."""

    _fields_ = (("restartNode", ListNode), ("pnotifyPvt", c_void_p), ("status", c_int))


Process = CFUNCTYPE(c_long, c_void_p)
Trap = CFUNCTYPE(None, POINTER(TrappedWrite), c_int)


class RecordSupport(Structure):
    """typed_rset, in recSup.h. It is whole, because we copy it."""

    _fields_ = (
        ("number", c_long),
        *((name, c_void_p) for name in ("report", "init", "init_record")),
        ("process", Process),
        ("others", c_void_p * 13),
    )


def _declare(function: Any, result: Any, *arguments: Any) -> None:
    function.restype = result
    function.argtypes = arguments


_declare(com.asTrapWriteRegisterListener, c_void_p, Trap)
_declare(core.asSetFilename, c_int, c_char_p)
_declare(core.dbNameToAddr, c_long, c_char_p, POINTER(Address))
_declare(core.dbGet, c_long, POINTER(Address), c_short, *[c_void_p] * 4)
_declare(core.dbPut, c_long, POINTER(Address), c_short, c_void_p, c_long)
_declare(core.db_post_events, c_int, c_void_p, c_void_p, c_uint)
_declare(core.dbScanLock, None, c_void_p)
_declare(core.dbScanUnlock, None, c_void_p)
_declare(core.dbNotifyAdd, None, c_void_p, c_void_p)
_declare(core.dbNotifyCompletion, None, c_void_p)


@contextmanager
def locked(record: int) -> Iterator[None]:
    """Hold the lock of the record at this address."""
    core.dbScanLock(record)
    try:
        yield
    finally:
        core.dbScanUnlock(record)
