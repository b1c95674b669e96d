"""The operator's first screen: the orbit, the worst devices with their switches, and undoing."""

from ioc.controls import Controls
from ioc.devices import Side
from ioc.diagnostics.ranking import SHORTLIST, Condition, who
from ioc.operation.effects import how_far
from ioc.plane import Plane
from ioc.pvs import beam, loop, orbit, steering
from ioc.pvs.declaration import (
    BUTTONS,
    LIST_LINE,
    TWO_LINES,
    Only,
    Page,
    Pick,
    Pv,
    Row,
    Severity,
    Shown,
    asking,
)
from ioc.pvs.modes import MODE_IN_FORCE, has_modes
from ioc.pvs.orbit import in_microns
from ioc.pvs.settings import SWITCH_STATES
from symfb import checks
from symfb.errors import InputError

_ALARMS = {Condition.FAULTY: Severity.MAJOR} | dict.fromkeys(
    (Condition.AT_A_LIMIT, Condition.SUSPECT, Condition.TAKEN_OUT), Severity.MINOR
)
_ROW_LENGTH = 100


def _severity(plane: Plane, side: Side, device: int) -> Severity:
    return _ALARMS.get(Condition(plane.conditions[side][device]), Severity.NONE)


def _shortlist(stem: str, side: Side, noun: str) -> list[Pick]:
    def entry(plane: Plane, rank: int) -> tuple[int, str] | None:
        entries = plane.overview.rankings[side].shortlist
        return entries[rank] if rank < len(entries) else None

    async def pick(controls: Controls, rank: float) -> None:
        found = entry(controls.plane, checks.whole("the row", rank, 0, SHORTLIST - 1))
        controls.plane.overview.picked = found and (side, found[0])

    def row(rank: int) -> Pv:
        return Pv(
            f"{stem}Rank{rank}-Mon",
            f"The worst {noun}s, row {rank}",
            "text",
            lambda p: found[1] if (found := entry(p, rank)) else "",
            length=lambda response: _ROW_LENGTH,
            severity=lambda p: (
                _severity(p, side, found[0]) if (found := entry(p, rank)) else Severity.NONE
            ),
        )

    picker = Pv(f"{stem}Pick-Cmd", f"Pick the {noun} of a row", "int", lambda p: 0, write=pick)
    return [Pick(row(rank), picker, rank) for rank in range(SHORTLIST)]


def _picked_words(plane: Plane) -> str:
    if not plane.overview.picked:
        return "Click a device to switch it"
    side, device = plane.overview.picked
    condition = Condition(plane.conditions[side][device])
    return f"{who(plane.status, side, device)} is {condition.words or 'in use'}"


def _picked_state(plane: Plane) -> str:
    picked = plane.overview.picked
    wanted = plane.retuner.wanted
    return SWITCH_STATES[bool(picked and getattr(wanted, picked[0])[picked[1]])]


async def _switch_picked(controls: Controls, state: str) -> None:
    if not (picked := controls.plane.overview.picked):
        raise InputError("no device is picked: click one in the list")
    await controls.switch(*picked, state == SWITCH_STATES[1])


_PICKED = Pv("Picked-Mon", "The device that is picked", "text", _picked_words)
_PICKED_SWITCH = Pv(
    "PickedEnable-Sel",
    "Use the device that is picked",
    "enum",
    _picked_state,
    write=_switch_picked,
    states=SWITCH_STATES,
    moves=True,
    note="The lists change order each second, so the panel picks a device before it switches it.",
)


def _effect_of_enabling(plane: Plane) -> str:
    """The loop will steer the beam to wherever a BPM's reading meets its reference."""
    status = plane.status
    side, device = plane.overview.picked or ("correctors", 0)
    if side != "bpms":
        return _picked_words(plane)
    error = abs(float(status.orbit[device] - status.reference[device]))
    return f"{_picked_words(plane)}; to follow its reading, {how_far(status, error)}"


def _switch(stem: str, text: str, state: int) -> Shown:
    question = asking(stem, f"{text} this device?", _effect_of_enabling if state else _picked_words)
    return Shown(_PICKED_SWITCH, "button", text, state, question)


OVERVIEW_PAGE = Page(
    "Overview",
    Only(has_modes, Row((110, "Lattice mode"), (0, MODE_IN_FORCE))),
    *orbit.ERROR_PLOTS,
    Only(
        lambda config: config.layout.straights,
        Row(
            *((212, "The worst source point moves"), (90, beam.WORST)),
            *((0, "of its size or divergence. Limit:"), (76, beam.SPECIFICATION)),
        ),
    ),
    orbit.KICK_PLOT,
    orbit.TREND_PLOT,
    Row((0, "The worst BPMs"), (0, "The worst correctors"), height=18, bold=True),
    *(
        Row((0, bpm), (0, corrector), height=LIST_LINE)
        for bpm, corrector in zip(
            _shortlist("Bpm", "bpms", "BPM"),
            _shortlist("Corr", "correctors", "corrector"),
            strict=True,
        )
    ),
    Row(
        (0, _PICKED),
        (84, _switch("PickedOff", "Leave out", 0)),
        (84, _switch("PickedOn", "Steer with", 1)),
        height=BUTTONS,
    ),
    Row((0, steering.LAST_MOVE), (84, steering.GO_BACK), height=TWO_LINES),
    Row(
        *((42, "Beam"), (96, loop.CURRENT), (84, "  Tolerance")),
        *((104, in_microns(loop.TOLERANCE)), (124, loop.ACCEPT)),
    ),
    for_scripts=(loop.TOLERANCE, *orbit.FOR_SCRIPTS),
)
