"""Whether another IOC serves the same PVs. With two, `Open` could reach the wrong one."""

import hashlib
import os
import socket
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

from epics import ca

from symfb.errors import InputError

_SEARCH_SECONDS = 0.5
_POLL_SECONDS = 0.02
_ADVICE = "stop that one, or give this one another prefix"


@contextmanager
def claimed_prefixes(prefixes: Sequence[str], port: int) -> Iterator[None]:
    """Refuse to run beside an IOC on this host with the same prefix, and our port or network.

    The claims are abstract sockets. They hold before any PV is served, and end with the process.
    """
    searched = " ".join(sorted(os.environ.get("EPICS_CA_ADDR_LIST", "").split()))
    with ExitStack() as stack:
        for prefix in prefixes:
            for network in (port, (searched, os.environ.get("EPICS_CA_SERVER_PORT"))):
                name = hashlib.sha256(repr((prefix, network)).encode()).hexdigest()
                try:
                    stack.enter_context(socket.socket(socket.AF_UNIX)).bind(f"\0symfb-{name}")
                except OSError:
                    raise InputError(
                        f"another IOC on this host serves {prefix}* already: {_ADVICE}"
                    ) from None
        yield


def refuse_if_served(names: Sequence[str]) -> None:
    """Search as a client would, before we serve them ourselves."""
    ca.use_initial_context()
    channels = {name: ca.create_channel(name) for name in names}
    deadline = time.monotonic() + _SEARCH_SECONDS
    try:
        while time.monotonic() < deadline:
            time.sleep(_POLL_SECONDS)
            for name, channel in channels.items():
                if ca.isConnected(channel):
                    host = ca.host_name(channel)
                    raise InputError(f"another IOC, at {host}, serves {name} already: {_ADVICE}")
    finally:
        for channel in channels.values():
            ca.clear_channel(channel)
