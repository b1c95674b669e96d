"""Where the ring's datagrams go, and what they carry."""

from dataclasses import dataclass
from ipaddress import IPv4Address

from symfb.errors import SettingError
from symfb.hosting.network import host_and_port, ipv4_address

FORMATS = ("plain", "libera", "libera+")
STAGES = ("fast", "slow", "rf")
ALL = "all"

Address = tuple[str, int]


@dataclass(frozen=True)
class WireSettings:
    """The addresses are the x plane's. Those of y have the next ports.

    With no `stages` named, datagrams carry all that the ring has.
    """

    frames_to: Address
    kicks_at: Address
    stages: tuple[str, ...] = ("slow",)
    frame_format: str = "plain"
    priority: int = 0
    cpu: int | None = None
    busy_wait: bool = False


def address(setting: str, text: str, *, site_network: bool) -> Address:
    """Off the site's network, no name server is asked either."""
    host, port = host_and_port(setting, text, 65534)
    if site_network:
        return ipv4_address(setting, host), port
    try:
        if IPv4Address(host).is_loopback:
            return host, port
    except ValueError:
        pass
    raise SettingError(setting, f"is not on loopback, so {host!r} needs --site-network")


def stages(text: str) -> tuple[str, ...]:
    names = [name.strip() for name in text.lower().split(",") if text != ALL]
    if not set(names) <= set(STAGES):
        raise SettingError("stages", f"must list some of {','.join(STAGES)}, not {text!r}")
    return tuple(name for name in STAGES if name in names)
