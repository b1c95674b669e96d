"""Python runs this as an IOC or its tuning process starts.

A tuning process waits with each order while a test has locked the gate. An IOC ends if its
pvAccess server is about to load without being confined to loopback.
"""

import fcntl
import os
import sys
from pathlib import Path
from types import SimpleNamespace


def _order_after_the_gate():
    line = sys.__stdin__.readline()
    with Path(os.environ["TUNING_GATE"]).open("a") as gate:
        fcntl.flock(gate, fcntl.LOCK_SH)
    return line


if "ioc.operation.tuning_process" in sys.orig_argv:
    sys.stdin = SimpleNamespace(readline=_order_after_the_gate)


def _keep_pvaccess_on_loopback(event, arguments):
    if event == "ctypes.dlopen" and "pvxsIoc" in str(arguments[0]):
        interfaces = os.environ.get("EPICS_PVAS_INTF_ADDR_LIST", "").split()
        if not interfaces or not all(one.startswith("127.") for one in interfaces):
            sys.exit("pvAccess would have served beyond loopback")


sys.addaudithook(_keep_pvaccess_on_loopback)
