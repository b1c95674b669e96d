"""Every PV of a plane, declared once: what it shows, what a write does, and where it stands.

The server's records, the panels and the manual's page are all made from these declarations.
"""

from ioc.pvs import design, loop, orbit, settings, steering
from ioc.pvs.declaration import Pv, Severity
from ioc.pvs.loop import BOTH, HEAD
from ioc.pvs.settings import SIDES, SWITCH_STATES, Side

__all__ = [
    "BOTH",
    "HEAD",
    "PVS",
    "SIDES",
    "SWITCH_STATES",
    "TABS",
    "Pv",
    "Severity",
    "Side",
]

TABS = (
    orbit.ORBIT_PAGE,
    orbit.SPECTRUM_PAGE,
    *settings.DEVICE_PAGES,
    loop.EVENTS_PAGE,
    settings.SETTINGS_PAGE,
    settings.STAGES_PAGE,
    steering.REFERENCE_PAGE,
    design.MODES_PAGE,
    design.RETUNING_PAGE,
    steering.SINGLE_STEP_PAGE,
    design.MEASUREMENT_PAGE,
    loop.TIMING_PAGE,
)
PVS = {pv.name: pv for page in (HEAD, *TABS) for pv in page.pvs}
