"""What a simulation is asked to do. This needs no NumPy, so the command line can use it early."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from symfb import checks
from symfb.errors import InputError, SettingError
from symfb.files import PathLike
from symfb.loop import Loop
from symfb.request import Request

VIBRATION_HZ = (24.5, 50.0)
FEWEST_FRAMES = 512
MOST_VALUES = 2**25  # frames × devices. A run holds about ten such arrays.

_USUAL_FRAMES = 20_000
_MOST_USUAL_FRAMES = 200_000
_MOST_USUAL_SLOW_FRAMES = 500_000
_MOST_SLOW_FRAMES = 5_000_000
_CYCLES = 20  # of the bandwidth
_SMALLEST = 1e-9
_LARGEST = 1e9
_OPTIONAL = (
    "seconds",
    "kick_limit",
    "step_limit",
    "slew_limit",
    "slow_step_seconds",
    "hand_down_seconds",
)
_FORMATS = ("html", "csv", "npz")


@dataclass(frozen=True)
class Settings:
    """Sizes are rms over the BPMs in use, in micrometres. See docs/reference/commands.md."""

    seconds: float | None = None
    seed: int = 0
    ground_um: float = 1.0
    corner_hz: float = 2.0
    vibration_um: float = 0.5
    vibration_hz: Sequence[float] | None = None
    noise_um: float = 0.1
    step_um: float = 10.0
    step_corrector: int | str | None = None
    kick_limit: float | None = None
    slow_step_seconds: float | None = None
    hand_down_seconds: float | None = None
    step_limit: float | None = None
    slew_limit: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "seed", checks.whole("seed", self.seed, 0, 2**63))
        for name in _OPTIONAL:
            if getattr(self, name) is not None:
                checks.positive(name, getattr(self, name))
        for name in ("corner_hz", "step_um"):
            checks.positive(name, getattr(self, name))
        for name in ("ground_um", "vibration_um", "noise_um", "step_um", "corner_hz"):
            size = checks.non_negative(name, getattr(self, name))
            if size and not _SMALLEST <= size <= _LARGEST:
                raise SettingError(name, f"is outside {_SMALLEST:g} to {_LARGEST:g}: {size:g}")
        if self.vibration_hz is not None:
            lines = tuple(checks.positive("vibration_hz", hz) for hz in self.vibration_hz)
            object.__setattr__(self, "vibration_hz", lines)

    def with_step_limit_of(self, request: Request, sample_hz: float) -> "Settings":
        """Return the settings with the `step_limit` in force: their own, or else a design's."""
        own = Request(step_limit=self.step_limit, slew_limit=self.slew_limit)
        return replace(self, step_limit=own.most_step(sample_hz) or request.most_step(sample_hz))

    def frames(self, loop: Loop, devices: int) -> int:
        """The length of each record."""
        most = MOST_VALUES // devices
        if self.seconds is None:
            wanted = max(_USUAL_FRAMES, round(_CYCLES * loop.sample_hz / loop.bandwidth_hz))
            return min(wanted, _MOST_USUAL_FRAMES, most)
        frames = self.seconds * loop.sample_hz
        if not FEWEST_FRAMES - 0.5 <= frames < most + 0.5:
            raise SettingError(
                "seconds",
                f"must be from {FEWEST_FRAMES / loop.sample_hz:g} to {most / loop.sample_hz:g} "
                f"for this design, which is {FEWEST_FRAMES} to {most} frames, not {self.seconds:g}",
            )
        return round(frames)

    def slow_frames(self, loop: Loop, devices: int, usual: int, wanted: float) -> int:
        """The length of the slowest mode's step, which takes `wanted` frames to show."""
        if self.slow_step_seconds is None:
            most = min(_MOST_USUAL_SLOW_FRAMES, 3 * MOST_VALUES // devices)
            return (
                max(usual, math.ceil(wanted)) if self.seconds is None and wanted <= most else usual
            )
        return self._long_frames("slow_step_seconds", loop)

    def hand_down_frames(self, loop: Loop, devices: int, usual: int, wanted: float) -> int:
        """The length of a hand-down, which takes `wanted` frames to end."""
        if self.hand_down_seconds is not None:
            return self._long_frames("hand_down_seconds", loop)
        most = min(_MOST_USUAL_SLOW_FRAMES, 3 * MOST_VALUES // devices)
        return usual if self.seconds else min(math.ceil(wanted), most)

    def _long_frames(self, setting: str, loop: Loop) -> int:
        frames: float = getattr(self, setting) * loop.sample_hz
        if not FEWEST_FRAMES <= frames <= _MOST_SLOW_FRAMES:
            low, high = (count / loop.sample_hz for count in (FEWEST_FRAMES, _MOST_SLOW_FRAMES))
            raise SettingError(setting, f"must be from {low:g} to {high:g}")
        return round(frames)


def output_format(path: PathLike) -> str:
    extension = Path(path).suffix[1:].lower()
    if extension not in _FORMATS:
        raise InputError(f"{path}: an output must end in .html, .csv or .npz")
    return extension
