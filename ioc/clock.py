"""What sets the pace of a loop: the ring's clock, the IOC's own, or lock step with a simulator.

All that differs between the three is here. docs/explanations/timing.md describes them.
"""

import math
from dataclasses import dataclass, replace

from ioc.correctors import mean_lag
from symfb.design import Design
from symfb.errors import InputError, UnstableDesignError
from symfb.loop import Loop

_FRAMES_TO_REST = 8


def stale_seconds(loop: Loop) -> float:
    """How long the ring may be silent before that is a fault."""
    return max(0.25, 10 / loop.sample_hz)


@dataclass(frozen=True)
class Clock:
    """The ring's clock: frames come at the design's rate, and the core answers each at once.

    Attributes:
        set_by_the_ring: The frames' rate and the loop's delay are the ring's, and can be measured.
        ring_waits: The ring makes no frame until it has a write, even one that changes nothing.
        awaits_answers: The supervisor asks for each step, once the orbit has answered the last.
        calm_seconds: How long the frames must be sound before a held loop resumes.
        mean_seconds: For how long the orbit is averaged when it is taken as the reference.
    """

    set_by_the_ring = True
    ring_waits = False
    awaits_answers = False
    calm_seconds = 0.1
    mean_seconds = 0.25

    def adapted(self, design: Design) -> Design:
        """The design as it runs on this clock."""
        return design

    def check(self, design: Design) -> None:
        """Raise `InputError` for a design that cannot run on this clock."""

    def period(self, loop: Loop) -> float:
        """The seconds from one frame to the next."""
        return 1 / loop.sample_hz

    def longest_gap(self, loop: Loop) -> float:
        """The seconds after which the frames have stopped."""
        return stale_seconds(loop)

    def post_seconds(self, answer_seconds: float) -> float:
        """How much later than the other BPMs a sound one may show a move."""
        return 0.0

    def delay(self, loop: Loop) -> int:
        """The loop's delay, counted in steps of the controller."""
        return loop.whole_delay

    def lag_frames(self, design: Design) -> float:
        """By how many frames the orbit lags behind the kicks that the last step made."""
        return mean_lag(design) - 1

    def error_share(self, design: Design) -> float:
        """The share of the orbit error that the controller is given."""
        return 1.0

    def rest_frames(self, design: Design) -> int:
        """The frames that pass for the controller's stages between two steps, beyond the usual."""
        return 0


@dataclass(frozen=True)
class LockStep(Clock):
    """A simulated ring waits for each write, so frames have no age and no rate."""

    set_by_the_ring = False
    ring_waits = True
    calm_seconds = -math.inf

    def period(self, loop: Loop) -> float:
        return math.inf

    def longest_gap(self, loop: Loop) -> float:
        return math.inf


@dataclass(frozen=True)
class OwnClock(Clock):
    """The IOC makes frames from the latest readings, however old those are.

    Each step waits until the orbit has answered the last. So it starts from rest, and the loop
    that runs is the design's without its delay and without the correctors' lag.
    """

    set_by_the_ring = False
    awaits_answers = True
    mean_seconds = 0.0

    def adapted(self, design: Design) -> Design:
        # Each move settles, so an equaliser would only make the slow correctors overshoot.
        if not any(stage.equaliser for stage in design.stages):
            return design
        return Design(tuple(replace(one, equaliser=None, dynamics=None) for one in design.stages))

    def check(self, design: Design) -> None:
        loops = [stage.loop for stage in design.stages]
        if any(loop.target.sections for loop in loops):
            raise InputError(
                'with clock = "own", no line can be rejected: tune without --reject-hz'
            )
        rate = design.loop.sample_hz
        if len(loops) > 1 and min(loop.actuator_hz for loop in loops) < rate:
            raise InputError(
                f'with clock = "own", each move has settled before the next, so stages need '
                f"--actuator-hz of at least {rate:g}"
            )
        if any(loop.delay for loop in loops) and not design.is_unmeasured:
            stages = (replace(one, loop=replace(one.loop, delay=0)) for one in design.stages)
            try:  # Making a design proves it stable.
                Design(tuple(stages))
            except UnstableDesignError as error:
                raise InputError(f'with clock = "own", {error}') from None

    def post_seconds(self, answer_seconds: float) -> float:
        return answer_seconds

    def delay(self, loop: Loop) -> int:
        return 0

    def lag_frames(self, design: Design) -> float:
        return 0.0

    def error_share(self, design: Design) -> float:
        # This takes back the overshoot by which the controller makes up for the correctors' lag.
        return float(design.loop.actuator.first_output)

    def rest_frames(self, design: Design) -> int:
        if len(design.stages) == 1:
            return 0
        # Whole periods of the slowest stage, so that each stage keeps its turn.
        longest_delay = max(stage.loop.whole_delay for stage in design.stages)
        return design.actuators.periods[-1] * (_FRAMES_TO_REST + longest_delay)
