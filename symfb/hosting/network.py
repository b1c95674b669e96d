"""Hosts, ports and the EPICS variables that name them.

EPICS libraries read their variables as they load, so set them before any is imported.
"""

import errno
import os
import socket
import struct
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

from symfb import checks
from symfb.errors import InputError, SettingError

LOOPBACK = "127.0.0.1"
EVERY_INTERFACE = "0.0.0.0"
LOWEST_PORT = 5001  # EPICS base silently replaces lower ones with its default.

_SPARE_PORTS = 30_100, 32_700  # below those that Linux hands out to clients
_REPEATER_REGISTER = 24
_REPEATER_CONFIRM = 17


def loopback_settings(server_port: int, search_ports: Iterable[int]) -> dict[str, str]:
    """Return the EPICS variables that keep a server and its clients on this machine.

    Every list is given, because caproto broadcasts if one is empty, even with AUTO off.
    """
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
    """Replace all EPICS variables, apart from those named in `keep`, with `settings`.

    None of the site's may stay: a name server, for one, would lead off this machine.
    """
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
    """Return the port that the site's variables ask for. caproto ignores the server's own."""
    for name in ("EPICS_CAS_SERVER_PORT", "EPICS_CA_SERVER_PORT"):
        if text := os.environ.get(name, "").strip():
            if not (text.isascii() and text.isdigit() and 0 < int(text) < 2**16):
                raise InputError(f"{name} must be a port number, not {text!r}")
            return int(text)
    return default


def addresses_in(variable: str) -> list[str]:
    """Return the IPv4 addresses of the hosts in one of EPICS's address lists."""
    addresses = []
    for word in os.environ.get(variable, "").split():
        try:
            addresses.append(socket.gethostbyname(word.partition(":")[0]))
        except (OSError, UnicodeError) as error:
            raise InputError(f"{variable} has {word!r}, which is no host that is known") from error
    return list(dict.fromkeys(addresses))


def server_interfaces() -> list[str]:
    """Return the addresses to serve on, once it is certain that each can be bound."""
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


def host_and_port(setting: str, text: str, last_port: int = 65535) -> tuple[str, int]:
    """Split HOST:PORT. `setting` names the key or option in a refusal."""
    host, _, port = text.rpartition(":")
    is_number = port.isascii() and port.isdigit() and len(port) < 6
    if not (host and is_number and 0 < int(port) <= last_port):
        problem = f"must be HOST:PORT, with a port from 1 to {last_port}, not {text!r}"
        raise SettingError(setting, problem)
    return LOOPBACK if host == "localhost" else host, int(port)


def ipv4_address(setting: str, host: str) -> str:
    """Look up a host. `setting` names the key or option in a refusal."""
    try:
        return socket.gethostbyname(host)
    except (OSError, UnicodeError) as error:
        raise SettingError(setting, f"names {host!r}, which has no IPv4 address") from error


def may_come_up(error: BaseException | None) -> bool:
    """Return whether an error was caused by an interface or a name server that may yet come up."""
    if isinstance(error, OSError):
        return isinstance(error, socket.gaierror) or error.errno == errno.EADDRNOTAVAIL
    return error is not None and may_come_up(error.__cause__)


def is_free(port: int) -> bool:
    """Return whether a port is free for TCP and UDP. Two IOCs on one UDP port miss searches."""
    try:
        with socket.socket() as tcp, socket.socket(type=socket.SOCK_DGRAM) as udp:
            tcp.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            tcp.bind((LOOPBACK, port))
            udp.bind((LOOPBACK, port))
    except OSError:
        return False
    return True


def free_ports(count: int, near: int) -> int:
    """Return the first of `count` free ports in a row. Each `near` starts the search elsewhere."""
    blocks = range(*_SPARE_PORTS, count)
    for turn in range(len(blocks)):
        first = blocks[(near + turn) % len(blocks)]
        if all(map(is_free, range(first, first + count))):
            return first
    raise InputError(f"no {count} ports in a row are free from {blocks[0]} to {blocks[-1]}")


def is_listening(port: int) -> bool:
    """Return whether a server accepts connections at this port of loopback."""
    with socket.socket() as tcp:
        return tcp.connect_ex((LOOPBACK, port)) == 0


def require_free(first: int, *offsets: int) -> None:
    """Refuse unless the port `first` is free, and those at these offsets from it too."""
    checks.whole("port", first, LOWEST_PORT, 2**16 - 1 - max(offsets, default=0))
    for port in (first, *(first + offset for offset in offsets)):
        if not is_free(port):
            raise InputError(
                f"port {port} is taken: another program, perhaps an IOC or a demo, has it in use. "
                "Stop that, or choose another with --port"
            )


@contextmanager
def private_repeater() -> Iterator[dict[str, str]]:
    """Hold a repeater's port, and yield the settings that point clients and servers at it.

    An EPICS client that finds that port free starts a `caRepeater`, which listens on every
    interface and outlives it. This one only confirms registrations, so that clients stay quiet.
    """
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.bind((LOOPBACK, 0))
        address = udp.getsockname()
        stopping = threading.Event()

        def answer() -> None:
            while not stopping.is_set():
                with suppress(OSError):
                    message, client = udp.recvfrom(64)
                    if message[:2] in (b"", struct.pack("!H", _REPEATER_REGISTER)):
                        udp.sendto(struct.pack("!H14x", _REPEATER_CONFIRM), client)

        thread = threading.Thread(target=answer, name="repeater", daemon=True)
        thread.start()
        try:
            port = str(address[1])
            yield {"EPICS_CA_REPEATER_PORT": port, "EPICS_CAS_BEACON_PORT": port}
        finally:
            stopping.set()
            udp.sendto(b"stop", address)
            thread.join()
