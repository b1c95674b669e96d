"""What a write would do to the beam, in the words of a dialog. No I/O."""

import math

import numpy as np

from ioc.devices import used
from ioc.supervisor.status import Status
from ioc.supervisor.undo import beam_shift
from symfb.arrays import Floats

_AGES = (("days", 86400), ("h", 3600), ("min", 60))


def sentence(text: str) -> str:
    """Start with a capital, unless the text starts with a name and its colon."""
    is_named = text.partition(" ")[0].endswith(":")
    return text if is_named else text[:1].upper() + text[1:]


def in_microns(status: Status, length: float, sign: str = "") -> str:
    """Return a length of the orbit in words: to 1 µm, or to two digits if it is small."""
    microns = 1e3 * length / status.design.response.millimetre
    return f"{microns:{sign}z{'.0f' if abs(microns) >= 10 else '.2g'}} um"


def how_far(status: Status, shift: float) -> str:
    if not math.isfinite(shift):
        return "the beam moves, and how far is not known"
    return f"the beam moves by up to {in_microns(status, shift)}"


def of_new_target(status: Status, target: Floats) -> str:
    """Say what another reference orbit, with its bumps, would do."""
    change = np.abs(target - status.settings.target)[used(status.design, "bpms")]
    words = how_far(status, float(change.max()))
    return words if status.state.running else f"once the loop is closed, {words}"


def of_new_kicks(status: Status, kicks: Floats) -> str:
    """Say what these kicks would do. NaN stands for a corrector that stays."""
    return how_far(status, beam_shift(status.design, kicks - status.kicks))


def of_closing(status: Status) -> str:
    if status.state.running:
        return "it is closed already"
    error = np.abs(status.orbit - status.reference)[status.sound_bpms]
    return how_far(status, float(error.max()) if error.size and status.orbit_valid else math.nan)


def of_undoing(status: Status, now: float) -> str:
    """Name the last move with its age, and say what taking it back would do."""
    move = status.last_move
    if not move:
        return "there is no move to undo"
    kicks = move.kicks_to_restore(status.design, status.kicks)
    if status.state.running and not move.settings:
        effect = "open the loop to undo it"
    elif "kick_limit" in move.settings:
        effect = "the limit before comes back"
    elif status.state.running or kicks is None:
        earlier = vars(status.settings) | move.settings
        effect = "to undo it, " + of_new_target(status, earlier["reference"] + earlier["bumps"])
    elif move.settings or beam_shift(status.design, kicks - status.kicks):
        effect = "to undo it, " + of_new_kicks(status, kicks)
    else:
        effect = "it is undone"
    return f"{move.what}, {_age(now - move.time)} ago: {effect}"


def _age(seconds: float) -> str:
    unit, length = next((one for one in _AGES if seconds >= 2 * one[1]), ("s", 1))
    return f"{max(seconds, 0) // length:.0f} {unit}"
