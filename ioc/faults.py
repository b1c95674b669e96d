"""Why a loop holds, trips or will not close. A fault is a value, and gets its words last."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from ioc.devices import THE_RF, Mask, naming
from symfb.arrays import Floats
from symfb.design import Design
from symfb.errors import InputError
from symfb.response import Response

FIRST_TRIP, FIRST_PAUSE, FIRST_OBSTACLE = 100, 200, 300

_MOST_NAMED = 6


class Code(IntEnum):
    """The numbers are published, so none may change. The hundreds say what a running loop does."""

    template: str

    def __new__(cls, number: int, template: str = "") -> "Code":
        code = int.__new__(cls, number)
        code._value_, code.template = number, template
        return code

    # It holds, and trips if that lasts.
    NO_FRAME = 1, "no frame has arrived"
    FRAMES_STOPPED = 2, "the frames have stopped"
    FRAMES_MISSING = 3, "{0:.0%} of the frames are missing"
    FRAME_INVALID = 4, "the ring marks its frame invalid"
    FRAME_LENGTH = 5, "a frame has {0:.0f} BPMs, not {1:.0f}"
    FRAME_COUNTER = 6, "the frame counter is {0}, not a whole number"
    FRAME_UNREADABLE = 7, "the BPMs cannot be read"
    DATAGRAM_SIZE = 8, "the datagrams have {0:.0f} bytes, not {1:.0f}"
    NOT_LIBERA = 9, "the datagrams have {0:.0f} bytes, not 16 for each of up to 256 BPMs"
    FOREIGN_DATAGRAMS = 10, "datagrams come only from {detail}, which is not the frame_source"
    COUNTER_STILL = 11, "the frame counter stands still at {0:.0f}"
    LIBERA_STILL = (
        12,
        "the BPMs' counters stand still: try the other frame_format, libera or libera+",
    )
    BPM_INVALID = 20, "{bpm} is invalid: it reads {0}"
    BPM_PAST_LIMIT = 21, "{bpm} reads {0:.4g}, past the orbit limit of {1:g}"
    BPM_STUCK = 22, "{bpm} is stuck at {0:.4g}"
    BPM_DEAD = 23, "{bpm} is dead: it reads exactly 0"
    BPM_JUMPED = 24, "{bpm} jumped by {0:.3g}: it is faulty, or the beam has a closed bump there"
    BPM_NOT_FOLLOWING = (
        25,
        "{bpm} does not follow the beam by {0:.3g}, unless that is a closed bump",
    )
    BPM_TAKEN_OUT = 26, "{bpm} was found faulty before the IOC's restart"
    READING_REFUSED = 30, "the controller refused a reading as too large"
    UNCONFIRMED = 40, "the ring does not confirm the kicks"
    SOME_UNCONFIRMED = 41, "the ring does not confirm the kicks ({corrector})"
    UNANSWERED = 42, "the orbit does not answer the kicks"
    CURRENT_UNREADABLE = 50, "the beam current cannot be read"
    SUPERVISOR_SILENT = 60, "the IOC's supervisor has stalled"
    IOC_STALLED = 61, "the IOC itself stood still for {0:.2g} s: see to its host"
    IOC_BEHIND = 62, "the IOC cannot keep up, and misses {0:.0%} of the frames: see to its host"
    PAUSE_ENDED = 70, "the kicks were kept for a moment, to see what moves the orbit"

    # It trips.
    DISCONNECTED = 100, "{detail} is not connected"
    COUNTER_WENT_BACK = 101, "the frame counter went back from {0:.0f} to {1:.0f}"
    WRONG_RATE = 102, "frames come at {0:.4g} Hz, but the design is for {1:g} Hz"
    WRONG_DELAY = (
        103,
        "the loop's delay is {0:.3g} frames, not the design's {1:.3g}, and the design is unstable "
        "with it: lower the bandwidth, or mend it and make a single step",
    )
    NO_BEAM = 110, "the beam current is {0:.4g}, below the minimum of {1:g}"
    NOT_FOLLOWING = (
        120,
        "{corrector} does not follow: it is set to {0:.{digits}g} and reads {1:.{digits}g}",
    )
    FOREIGN_SETPOINT = 121, "{corrector} was set to a value that this loop did not send"
    SETPOINT_UNREADABLE = (
        122,
        "the setpoint of {corrector} cannot be read, or is INVALID: if it has never been written "
        "(UDF), write its true value once",
    )
    NO_WRITE_ACCESS = 123, "there is no write access to {corrector}"
    PAST_KICK_LIMIT = 124, "{corrector} stands past the kick limit of {0:.{digits}g}"
    CORRECTOR_TAKEN_OUT = 125, "{corrector} was found faulty before the IOC's restart"
    FROZEN_TOO_LONG = 126, "no design without {corrector} has come"
    BRIDGED_TOO_LONG = 127, "no design without {bpm} has come"
    REVERSED = 128, "{corrector} acts in reverse"
    SUPPLY_OFF = 129, "the supply of {corrector} is off"
    KICK_SATURATION = 130, "the kicks have been saturated at the kick limit for {0:g} s"
    STEP_SATURATION = 131, "the kicks have been saturated at the step limit for {0:g} s"
    ORBIT_GROWING = 140, "the orbit is growing: its rms went from {0:.3g} to {1:.3g}"
    ORBIT_RAN_AWAY = 141, "the orbit is growing, and so {cause}"
    KICKS_RAN_AWAY = (
        142,
        "the kicks ran away in a weak mode, most at {corrector}, so the matrix is wrong there: "
        "measure the response, and tune",
    )
    WRITE_FAILED = 150, "{detail}"
    WRITE_WITHHELD = 151, "a write was withheld: {corrector} would pass the hard or the step limit"
    INTERNAL_ERROR = 152, "internal error: {detail}"

    # It holds for as long as the site says.
    NO_PERMIT = 200, "the site's {detail} gives no permit"
    PAUSED = 201, "the site's {detail} says to pause"
    SIGNAL_UNREADABLE = 202, "the site's {detail} cannot be read"
    BPM_MASKED = 203, "the site has masked {bpm}"

    # These only keep something from starting, or end a move.
    MASK_UNREADABLE = 300, "the site's mask cannot be read for {bpm}"
    GOLDEN_UNREADABLE = 301, "the site's golden orbit cannot be read for {bpm}"
    GOLDEN_PAST_LIMIT = 302, "the site's golden orbit takes {bpm} past the limit of {0:g}"
    READ_ONLY = 310, "the IOC is read-only"
    NO_DESIGN = 311, "there is no design yet: measure the response, then tune and apply"
    NOT_RESET = 312, "the loop has tripped: write 1 to Reset-Cmd first ({cause})"
    RUNNING = 313, "the loop is closed: open it first"
    MEASURING = 320, "the response is being measured"
    MOVING = 321, "the correctors are still moving"
    ECHO_AWAITED = 322, "the ring has yet to confirm the latest kicks"
    ANSWER_AWAITED = 323, "the orbit has yet to answer the latest move"
    RATE_UNKNOWN = 324, "the frame rate is still being measured"
    STILL_OFF = 325, "{bpm} is still {0:.3g} off its reference: mend it, or open the loop first"
    STAGE_DISABLED = 326, "the {detail} stage is disabled"
    NO_REFERENCE = 327, "{bpm} has no reference: load one, or write 1 to RefTakeNew-Cmd"
    STOPPED = 330, "stopped by an operator"
    DESIGN_CHANGED = 331, "the design was changed"
    KICKS_TOO_SMALL = 333, "the orbit does not answer: check the BPMs, or raise MeasureKick-SP"
    MOVE_UNCONFIRMED = 334, "{cause}; a stalled ring may yet apply them"
    STAGES_CHANGED = 335, "a stage was opened or closed"
    INTERRUPTED = 336, "the loop was interrupted"
    BPM_DOUBTED = 337, "the loop does not steer on the reading of {bpm}"
    CORRECTOR_DOUBTED = 338, "the loop does without {corrector}"

    # It runs on, with an alarm.
    TAKEN_OUT = 400, "{cause}; it is left out until it is enabled again"
    AT_A_LIMIT = 401, "the others make up for what is at a limit: {correctors}"
    KICKS_GROWING = (
        403,
        "the kicks grow in a weak mode, most at {corrector}: measure the response, and tune",
    )
    RF_LEFT_OUT = 404, "{cause}; the RF stage is disabled, and the correctors go on without it"
    RF_UNMEASURED = 405, "the RF stage does nothing yet: measure the response, then tune and apply"
    IOC_LATE = 406, "the IOC falls behind, and answers many frames late or never: see to its host"
    BRIDGED = 407, "{cause}; the loop does without it until it agrees with the others"
    SLOW_SUPPLIES = 408, "the supplies slew by only {0:.2g} a step, so the loop keeps to that pace"
    NO_OWN_REFERENCE = (
        420,
        "it has no reference orbit of its own, and closing steers to {detail}: take or load one",
    )
    AWAITS_REFERENCE = 421, "{cause}; it is disabled until then"
    LEFT_OPEN = 422, "the loop was closed until {detail}: close it, or write Open to leave it open"
    WILL_CLOSE = (
        423,
        "the loop closes by itself once its checks pass{detail}: write Open to prevent that",
    )

    @property
    def trips(self) -> bool:
        return FIRST_TRIP <= self < FIRST_PAUSE

    @property
    def pauses(self) -> bool:
        return FIRST_PAUSE <= self < FIRST_OBSTACLE


@dataclass(frozen=True)
class Fault:
    """`devices` are BPMs or correctors, as the code's template has it."""

    code: Code
    figures: tuple[float, ...] = ()
    devices: tuple[int, ...] = ()
    detail: str = ""  # a PV's name, or a library's own words
    cause: "Fault | None" = None

    def words(self, response: Response) -> str:
        """The fault in a sentence, with the devices' names from this response."""
        template, names = self.code.template, response.corrector_names
        bpm = naming("BPM", response.bpm_names, self.devices) if "{bpm}" in template else ""
        corrector = naming("corrector", names, self.devices) if "{corrector}" in template else ""
        listed = self.devices[:_MOST_NAMED] if "{correctors}" in template else ()
        correctors = ", ".join(naming("corrector", names, [index]) for index in listed)
        if len(self.devices) > _MOST_NAMED:
            correctors += f" and {len(self.devices) - _MOST_NAMED} more"
        return template.format(
            *self.figures,
            bpm=bpm,
            corrector=corrector,
            correctors=correctors,
            detail=self.detail,
            digits=11 if corrector == THE_RF else 4,
            cause=self.cause and self.cause.words(response),
        )


def blame(code: Code, devices: Mask, *figures: float | Floats) -> Fault | None:
    """A fault of these devices, if there are any. An array gives the first device's figure."""
    if not devices.any():
        return None
    indices = tuple(np.flatnonzero(devices).tolist())
    own = (np.broadcast_to(figure, devices.shape)[indices[0]] for figure in figures)
    return Fault(code, tuple(map(float, own)), indices)


class RefusedError(InputError):
    """A request cannot be granted now, because of `fault`."""

    def __init__(self, fault: Fault, response: Response) -> None:
        super().__init__(fault.words(response))
        self.fault = fault


def refuse(fault: Fault | None, design: Design) -> None:
    """Raise `RefusedError` if there is a fault. The design has the devices' names."""
    if fault:
        raise RefusedError(fault, design.actuators.response)
