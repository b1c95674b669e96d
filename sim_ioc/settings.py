"""The settings of the simulated ring and of its datagrams. Importing this loads no NumPy."""

from dataclasses import dataclass
from ipaddress import IPv4Address

from symfb import checks
from symfb.errors import SettingError
from symfb.hosting.network import host_and_port, ipv4_address
from symfb.loop import MAX_DELAY

ARRAYS = ("fast", "slow", "rf")
ALL = "all"
FORMATS = ("plain", "libera", "libera+")

Address = tuple[str, int]

_POSITIVE = ("sample_hz", "actuator_hz", "drift_seconds", "injection_hz")
_POSITIVE_OF_RF = ("rf_hz", "circumference_m", "tide_seconds")
_SIZES = ("static_mm", "drift_mm", "vibration_mm", "noise_mm", "static_kicks_mm", "bpm_offsets_mm")
_MOST_OTHER_DELAY = 100_000  # An RF generator may take seconds, at a fast array's rate of frames.


@dataclass(frozen=True)
class RingSettings:
    """Sizes are rms over the BPMs, in millimetres. `delay` counts as in `symfb.Loop`.

    The fast array and the RF have the main array's actuator and delay unless they are given others.
    `circumference_drift_um` is the amplitude of a tide with a period of `tide_seconds`.
    `vibration_hz` gives equal, pure lines in the place of a real ring's spectrum.
    """

    sample_hz: float = 200.0
    actuator_hz: float = 50.0
    delay: float = 1.0
    static_mm: float = 0.2
    drift_mm: float = 0.02
    vibration_mm: float = 0.001
    noise_mm: float = 0.0002
    seed: int = 0
    vibration_hz: tuple[float, ...] | None = None
    drift_seconds: float = 60.0
    static_kicks_mm: float = 0.0
    injection_hz: float = 10.0
    bpm_offsets_mm: float = 0.0
    fast_actuator_hz: float | None = None
    fast_delay: float | None = None
    rf_actuator_hz: float | None = None
    rf_delay: float | None = None
    rf_hz: float = 499_654_000.0
    circumference_m: float = 252.0
    circumference_drift_um: float = 0.0
    tide_seconds: float = 600.0

    def __post_init__(self) -> None:
        for name in (*_POSITIVE, *_POSITIVE_OF_RF):
            checks.positive(name, getattr(self, name))
        for name in (*_SIZES, "circumference_drift_um"):
            checks.non_negative(name, getattr(self, name))
        if self.circumference_drift_um > 1e3 * self.circumference_m:
            raise SettingError("circumference_drift_um", "must be under 0.1% of the circumference")
        for name in ("fast_actuator_hz", "rf_actuator_hz"):
            if getattr(self, name) is not None:
                checks.positive(name, getattr(self, name))
        for name in ("delay", "fast_delay", "rf_delay"):
            most = MAX_DELAY if name == "delay" else _MOST_OTHER_DELAY
            delay = getattr(self, name)
            if delay is not None and not 0 <= checks.finite(name, delay) <= most:
                raise SettingError(name, f"must be from 0 to {most}, not {delay:g}")
        for hz in self.vibration_hz or ():
            checks.positive("vibration_hz", hz)
        object.__setattr__(self, "seed", checks.whole("seed", self.seed, 0, 2**63))


@dataclass(frozen=True)
class DatagramSettings:
    """Where datagrams go, and what they carry.

    The addresses are the x plane's, and those of y have the next ports. With no `stages` named,
    datagrams carry all that the ring has.
    """

    frames_to: Address
    kicks_at: Address
    stages: tuple[str, ...] = ("slow",)
    frame_format: str = "plain"
    priority: int = 0
    cpu: int | None = None
    busy_wait: bool = False


def address(setting: str, text: str, *, site_network: bool) -> Address:
    """Parse HOST:PORT. Without `site_network` it must be on loopback, and no name is looked up."""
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
    """Parse the arrays that datagrams are to carry. `ALL` gives none, which stands for all."""
    names = [name.strip() for name in text.lower().split(",") if text != ALL]
    if not set(names) <= set(ARRAYS):
        raise SettingError("stages", f"must list some of {','.join(ARRAYS)}, not {text!r}")
    return tuple(name for name in ARRAYS if name in names)
