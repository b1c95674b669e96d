"""The ports and EPICS settings of this test process. They are set before any EPICS import."""

import os
import socket
from contextlib import suppress

from symfb.hosting.network import is_free

# Below the range that the system hands out, so that no client takes one meanwhile.
_FIRST_PORTS = range(10_000, 30_000, 5)


def _claim_ports():
    """An abstract socket keeps every other worker and run off them, until this process ends.

    The demo puts its ring two above its feedback.
    """
    for first in _FIRST_PORTS:
        ports = first, first + 2, first + 4, first + 1, first + 3
        with socket.socket(socket.AF_UNIX) as claim, suppress(OSError):
            claim.bind(f"\0symfb-tests-{first}")
            if all(map(is_free, ports)):
                claim.detach()
                return ports
    raise RuntimeError("no ports are free on loopback")


IOC_PORT, RING_PORT, SPARE_PORT, PVA_PORT, PVA_SEARCH_PORT = _claim_ports()


def enter(repeater):
    """Spelled out here, so that a mistake in the product cannot take the tests off loopback."""
    for name in [name for name in os.environ if name.startswith(("EPICS_", "CAPROTO_"))]:
        del os.environ[name]
    os.environ.update(
        repeater,
        EPICS_CA_AUTO_ADDR_LIST="NO",
        EPICS_CA_ADDR_LIST=f"127.0.0.1:{IOC_PORT} 127.0.0.1:{RING_PORT}",
        EPICS_CA_SERVER_PORT=str(IOC_PORT),
        EPICS_CAS_AUTO_BEACON_ADDR_LIST="NO",
        EPICS_CAS_BEACON_ADDR_LIST="127.0.0.1",
        EPICS_CAS_INTF_ADDR_LIST="127.0.0.1",
        EPICS_PVA_AUTO_ADDR_LIST="NO",
        EPICS_PVA_ADDR_LIST="127.0.0.1",
        EPICS_PVA_BROADCAST_PORT=str(PVA_SEARCH_PORT),
        EPICS_PVAS_BROADCAST_PORT=str(PVA_SEARCH_PORT),
        EPICS_PVAS_SERVER_PORT=str(PVA_PORT),
        EPICS_PVAS_AUTO_BEACON_ADDR_LIST="NO",
        EPICS_PVAS_BEACON_ADDR_LIST="127.0.0.1",
        EPICS_PVAS_INTF_ADDR_LIST="127.0.0.1",
    )
