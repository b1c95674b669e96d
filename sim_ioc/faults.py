"""What can be made to go wrong in one plane of the simulated ring."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from symfb import checks
from symfb.errors import InputError

if TYPE_CHECKING:
    from symfb.response import Response

NONE = -1

MOST_EXTRA_DELAY = 1000
_LARGEST = 1000.0


@dataclass(frozen=True)
class Faults:
    """A device is given by its index from 0. docs/reference/simulator.md describes each fault."""

    dead_bpm: int = NONE
    stuck_bpm: int = NONE
    nan_bpm: int = NONE
    stuck_corrector: int = NONE
    reversed_corrector: int = NONE
    extra_delay: int = 0
    orbit_step_mm: float = 0.0
    optics_drift_percent: float = 0.0
    beam_lost: bool = False
    jumped_bpm: int = NONE
    glitching_bpm: int = NONE  # It jumps for one frame.
    jump_mm: float = 1.0
    creeping_bpm: int = NONE
    creep_mm_per_second: float = 0.005
    noisy_stuck_bpm: int = NONE
    stuck_at_mm: float = 0.3
    bpm_step_mm: float = 0.0
    injection_mm: float = 0.0
    circumference_um: float = 0.0
    stuck_rf: bool = False

    def changed(self, name: str, value: float, response: "Response") -> "Faults":
        """A copy in which one fault has the number that a client wrote.

        Args:
            name: The fault's field.
            value: Its new value, which is checked.
            response: That of the ring's main array.
        """
        kind = type(getattr(Faults, name))
        if kind is not float:
            value = kind(checks.whole(name, float(value), *_span(name, response)))
        elif abs(checks.finite(name, value)) > _LARGEST:
            raise InputError(f"{name} must be within {_LARGEST:g} of 0, not {value:g}")
        return replace(self, **{name: value})  # type: ignore[arg-type]

    def check(self, response: "Response") -> None:
        """Refuse a device that this response lacks, or a delay that the ring has no room for."""
        for name, value in vars(self).items():
            if type(getattr(Faults, name)) is int:
                checks.whole(name, value, *_span(name, response))


def _span(name: str, response: "Response") -> tuple[int, int]:
    if name.endswith("bpm"):
        return NONE, response.bpms - 1
    if name.endswith("corrector"):
        return NONE, response.correctors - 1
    return 0, MOST_EXTRA_DELAY if name == "extra_delay" else 1
