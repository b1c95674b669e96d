"""Every PV of a plane, declared once: what it shows, what a write does, and where it stands.

The server's records, the panels and the manual's page are all made from these declarations.
"""

from ioc.pvs import beam, design, loop, orbit, overview, settings, steering
from ioc.pvs.declaration import Pv, Severity
from ioc.pvs.loop import BOTH, HEAD
from ioc.pvs.settings import SIDES, SWITCH_STATES, Side

__all__ = [
    "BOTH",
    "EXPERTS_TABS",
    "HEAD",
    "OPERATORS_TABS",
    "PVS",
    "SIDES",
    "SWITCH_STATES",
    "TABS",
    "Pv",
    "Severity",
    "Side",
]

OPERATORS_TABS = (
    overview.OVERVIEW_PAGE,
    steering.BUMPS_PAGE,
    steering.REFERENCE_PAGE,
    *settings.DEVICE_PAGES,
    orbit.SPECTRUM_PAGE,
    beam.BEAMLINES_PAGE,
    loop.EVENTS_PAGE,
)
EXPERTS_TABS = (
    settings.SETTINGS_PAGE,
    settings.STAGES_PAGE,
    steering.SINGLE_STEP_PAGE,
    design.MEASUREMENT_PAGE,
    design.RETUNING_PAGE,
    design.MODES_PAGE,
    loop.TIMING_PAGE,
)
TABS = *OPERATORS_TABS, *EXPERTS_TABS
PVS = {pv.name: pv for page in (HEAD, *TABS) for pv in page.pvs}
