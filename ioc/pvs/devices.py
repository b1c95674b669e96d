"""Which devices are in use, and which are faulty."""

from typing import Literal, NamedTuple

from ioc.devices import Mask, used
from ioc.insight.ranking import ROWS, names_of
from ioc.pvs.declaration import Kind, Pv, Severity, View
from ioc.pvs.page import Page, Row, Switches
from ioc.pvs.settings import CHANGE
from symfb.response import Response

_LONGEST_ROW = 100

SWITCH_STATES = ("Disabled", "Enabled")


class Side(NamedTuple):
    """`field` is its name in a `Response` and a `Recipe`."""

    stem: str
    field: Literal["bpms", "correctors"]
    noun: str

    def switch(self, index: int | str) -> str:
        return f"{self.stem}Enable{index}-Sel"

    def names(self, response: Response) -> tuple[str, ...]:
        """Empty for each device, if the matrix's file had none."""
        given = response.bpm_names if self.field == "bpms" else response.corrector_names
        return given or ("",) * int(getattr(response, self.field))

    def used(self, view: View) -> Mask:
        return used(view.status.design, self.field)

    def faulty(self, view: View) -> Mask:
        status, correctors = view.status, view.status.design.actuators.correctors
        return status.faulty_bpms if self.field == "bpms" else status.faulty_correctors[:correctors]


def _page(title: str, side: Side, kind: Kind, note: str = "") -> Page:
    each = f"1 for each {side.noun}"
    faults = Pv(
        f"{side.stem}Fault-Mon",
        f"1 for each faulty {side.noun}",
        kind,
        side.faulty,
        severity=lambda v: (
            Severity.MAJOR.when((side.faulty(v) & side.used(v)).any())
            or Severity.MINOR.when(v.status.taken_out[side.field].any())
        ),
        note="MAJOR if one of them is in use. One that the IOC has taken out stays 1, and MINOR, "
        "until it is enabled again.",
    )
    table = Pv(
        f"{side.stem}Table-Mon",
        f"The {side.noun}s, the worst first",
        "text",
        lambda v: v.overview.rankings[side.field].lines,
        length=lambda response: (ROWS + 3) * _LONGEST_ROW,
        note=f"A [table](panel.md#the-worst-devices) of {ROWS}, renewed each second.",
    )
    return Page(
        title,
        Row(
            (0, "Lamps: green in use, grey disabled, red faulty, yellow faulty and left out"),
            (110, CHANGE),
        ),
        Switches(side.field, table),
        for_scripts=(
            Pv(
                f"{side.stem}Names-Mon",
                f"Name of each {side.noun}",
                "strings",
                lambda v: names_of(v.status.design, side.field),
                length=lambda response: len(side.names(response)),
                note="Empty if the matrix has none.",
            ),
            Pv(
                f"{side.stem}Enable-SP",
                f"{each} to use",
                kind,
                lambda v: getattr(v.retuner.wanted, side.field),
                write=lambda controls, flags: controls.set_devices(side.field, flags),
                moves=True,
                note=note,
            ),
            Pv(f"{side.stem}Enable-RB", f"{each} in use", kind, side.used),
            faults,
        ),
    )


SIDES = (Side("Bpm", "bpms", "BPM"), Side("Corr", "correctors", "corrector"))
PAGES = (
    _page("BPMs", SIDES[0], "bpm flags"),
    _page("Correctors", SIDES[1], "corrector flags", "A disabled corrector keeps its value."),
)
