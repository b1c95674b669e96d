"""The variables that EPICS libraries read. Set them before any such library is imported."""

import os
import socket
from collections.abc import Iterable

from symfb.errors import InputError

LOOPBACK, EVERY_INTERFACE = "127.0.0.1", "0.0.0.0"


def loopback_settings(server_port: int, search_ports: Iterable[int]) -> dict[str, str]:
    """caproto broadcasts if a list is empty, even with AUTO off, so every list is given."""
    return {
        "EPICS_CA_AUTO_ADDR_LIST": "NO",
        "EPICS_CA_ADDR_LIST": " ".join(f"{LOOPBACK}:{port}" for port in search_ports),
        "EPICS_CA_SERVER_PORT": str(server_port),
        "EPICS_CAS_AUTO_BEACON_ADDR_LIST": "NO",
        "EPICS_CAS_BEACON_ADDR_LIST": LOOPBACK,
        "EPICS_CAS_INTF_ADDR_LIST": LOOPBACK,
        "EPICS_PVA_AUTO_ADDR_LIST": "NO",
        "EPICS_PVA_ADDR_LIST": LOOPBACK,
        "EPICS_PVAS_AUTO_BEACON_ADDR_LIST": "NO",
        "EPICS_PVAS_BEACON_ADDR_LIST": LOOPBACK,
        "EPICS_PVAS_INTF_ADDR_LIST": LOOPBACK,
    }


def overwrite_epics_settings(settings: dict[str, str], keep: Iterable[str] = ()) -> None:
    """Drop all the site's settings first: a name server, for one, would lead off this machine."""
    for name in set(os.environ).difference(keep):
        if name.startswith(("EPICS_", "CAPROTO_")):
            del os.environ[name]
    os.environ.update(settings)


def prepare_server() -> None:
    """Make caproto fit for a loop, and make it read the site's settings as EPICS base does."""
    environ = os.environ
    # By default monitors are batched for 10 ms, and one stalled client blocks all the others.
    environ["CAPROTO_SERVER_HIGH_LOAD_TIMEOUT_SEC"] = "0"
    environ["CAPROTO_MAX_TOTAL_SUBSCRIPTION_BACKLOG"] = "0"
    # Idle BLAS threads spin, and would take the loop's processor.
    environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    environ.setdefault(
        "EPICS_CAS_AUTO_BEACON_ADDR_LIST", environ.get("EPICS_CA_AUTO_ADDR_LIST") or "YES"
    )
    if not environ.get("EPICS_CAS_BEACON_ADDR_LIST", "").strip():
        environ["EPICS_CAS_BEACON_ADDR_LIST"] = (
            " ".join(_hosts_in("EPICS_CA_ADDR_LIST")) or LOOPBACK
        )
    if repeater := environ.get("EPICS_CA_REPEATER_PORT"):
        environ.setdefault("EPICS_CAS_BEACON_PORT", repeater)


def confine_pvaccess() -> None:
    """Give pvAccess the Channel Access server's lists, unless the site has set its own.

    The pvAccess server reads only its own variables, and serves every interface without them.
    Call `prepare_server` first.
    """
    environ = os.environ

    def is_set(*names: str) -> bool:
        return any(environ.get(name, "").strip() for name in names)

    # The ports in these lists are Channel Access's, so only the hosts are taken over.
    for kind in ("INTF", "IGNORE"):
        if not is_set(f"EPICS_PVAS_{kind}_ADDR_LIST"):
            hosts = addresses_in(f"EPICS_CAS_{kind}_ADDR_LIST")
            environ[f"EPICS_PVAS_{kind}_ADDR_LIST"] = " ".join(hosts)
    if not is_set("EPICS_PVAS_BEACON_ADDR_LIST", "EPICS_PVA_ADDR_LIST"):
        environ["EPICS_PVAS_BEACON_ADDR_LIST"] = " ".join(_hosts_in("EPICS_CAS_BEACON_ADDR_LIST"))
    if not is_set("EPICS_PVAS_AUTO_BEACON_ADDR_LIST", "EPICS_PVA_AUTO_ADDR_LIST"):
        environ["EPICS_PVAS_AUTO_BEACON_ADDR_LIST"] = environ["EPICS_CAS_AUTO_BEACON_ADDR_LIST"]


def _hosts_in(variable: str) -> list[str]:
    """Return the hosts in one of EPICS's address lists, each once and without its port."""
    return list(
        dict.fromkeys(word.partition(":")[0] for word in os.environ.get(variable, "").split())
    )


def server_port(default: int) -> int:
    """The port that the site's settings ask for. caproto itself ignores the first variable."""
    for name in ("EPICS_CAS_SERVER_PORT", "EPICS_CA_SERVER_PORT"):
        if text := os.environ.get(name, "").strip():
            if not (text.isascii() and text.isdigit() and 0 < int(text) < 2**16):
                raise InputError(f"{name} must be a port number, not {text!r}")
            return int(text)
    return default


def addresses_in(variable: str) -> list[str]:
    """Without their ports."""
    addresses = []
    for word in os.environ.get(variable, "").split():
        try:
            addresses.append(socket.gethostbyname(word.partition(":")[0]))
        except (OSError, UnicodeError):
            raise InputError(f"{variable} has {word!r}, which is no host that is known") from None
    return list(dict.fromkeys(addresses))


def server_interfaces() -> list[str]:
    interfaces = addresses_in("EPICS_CAS_INTF_ADDR_LIST") or [EVERY_INTERFACE]
    for interface in interfaces:
        try:
            with socket.socket() as probe:
                probe.bind((interface, 0))
        except OSError as error:
            raise InputError(
                f"cannot serve on {interface}, from EPICS_CAS_INTF_ADDR_LIST: {error.strerror}"
            ) from error
    return interfaces
