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
        if isinstance(getattr(Faults, name), float):
            if abs(checks.finite(name, value)) > _LARGEST:
                raise InputError(f"{name} must be within {_LARGEST:g} of 0, not {value:g}")
        elif isinstance(getattr(Faults, name), bool):
            value = bool(checks.whole(name, float(value), 0, 1))
        else:
            count = response.bpms if name.endswith("bpm") else response.correctors
            span = (0, MOST_EXTRA_DELAY) if name == "extra_delay" else (NONE, count - 1)
            value = checks.whole(name, value, *span)
        return replace(self, **{name: value})  # type: ignore[arg-type]
