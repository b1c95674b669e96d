"""The PVs that each device has to itself, so that a panel can give it a check box."""

from typing import NamedTuple

from symfb.response import Response

SWITCH_STATES = ("Disabled", "Enabled")


class Side(NamedTuple):
    """`field` is its name in a `Response` and a `Recipe`."""

    stem: str
    field: str
    noun: str

    def switch(self, index: int | str) -> str:
        return f"{self.stem}Enable{index}-Sel"

    def names(self, response: Response) -> tuple[str, ...]:
        """Empty for each device, if the matrix's file had none."""
        given = response.bpm_names if self.field == "bpms" else response.corrector_names
        return given or ("",) * int(getattr(response, self.field))


SIDES = (Side("Bpm", "bpms", "BPM"), Side("Corr", "correctors", "corrector"))
