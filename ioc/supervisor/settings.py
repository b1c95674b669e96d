"""The operators' settings: their first values, the check of each change, and their effect."""

from dataclasses import replace
from typing import Any

import numpy as np

from ioc.devices import STAGES, Mask, largest_entry, stage_names
from ioc.faults import Code, Fault, blame
from ioc.limits import BLIND_SHARE, MEASURED_ORBIT_MM, Limits, Mode, check_within, positive_up_to
from ioc.supervisor.closed_loop import ClosedLoop
from ioc.supervisor.excitation import usual_seconds
from ioc.supervisor.ring import RingView
from ioc.supervisor.status import Settings
from symfb import checks
from symfb.arrays import Floats, finite_vector, read_only
from symfb.controller import Controller
from symfb.design import Design
from symfb.errors import InputError

_MEASURE_SECONDS = 0.04
_MOST_MEASURE_FRAMES = 100_000
_MOST_MEASURE_MICRONS = 1000.0
_MOST_MEASURE_SECONDS = 86_400.0
_BY_KICK = {
    "measure_kick": True,
    "measure_frames": True,
    "measure_motion": False,
    "measure_seconds": False,
}


class SettingsInForce:
    """It keeps the core in step with the settings.

    Attributes:
        values: The settings.
        golden_fault: Why the reference does not follow the site's golden orbit, though it should.
    """

    def __init__(self, ring: RingView, settings: Settings) -> None:
        self._ring = ring
        self.put(settings, None)

    def put(self, settings: Settings, loop: ClosedLoop | None) -> None:
        """Put settings in force that have been checked. `loop` is the one that runs, if any."""
        core = self._ring.core
        fault = None
        if settings.follow_golden:
            settings, fault = on_golden_orbit(settings, core.limits, self._ring.site.golden)
        self.values: Settings = settings
        self.golden_fault: Fault | None = fault
        with core.editing() as shadow:
            table = shadow.correctors
            table["step_limit"] = core.limits.step_limits(len(table), settings.step_limit)
            if self.switch_stages(core.controller, loop):
                core.note_closed_stages()
                self._ring.watch(table["used"])
            if loop:
                loop.follow(settings)

    def switch_stages(self, controller: Controller, loop: ClosedLoop | None) -> bool:
        """Open and close a controller's stages as the settings say. Return whether any changed."""
        wanted = [name not in self.values.open_stages for name in stage_names(controller.design)]
        present = controller.closed_stages
        stages = [stage for stage, closed in enumerate(wanted) if closed != present[stage]]
        # Those that close come first, so that some stage is closed all the time.
        for stage in sorted(stages, key=present.__getitem__):
            if loop:
                loop.switch(stage, closed=wanted[stage])
            else:
                (controller.close_stage if wanted[stage] else controller.open_stage)(stage)
        return bool(stages)


def first_settings(design: Design, limits: Limits, mode: Mode) -> Settings:
    """The settings of a plane that has none saved."""
    zeros = read_only(np.zeros(design.response.bpms))
    bounds = limits.bounds(design.actuators.count)
    narrowest = float((bounds.high - bounds.low)[design.slowest_span].min() / 2)
    kick = narrowest * BLIND_SHARE
    if largest := largest_entry(design.slowest_array):
        kick = MEASURED_ORBIT_MM * design.response.millimetre / largest
    frames = round(_MEASURE_SECONDS * design.loop.sample_hz)
    return Settings(
        reference=zeros,
        bumps=zeros,
        kick_limit=limits.kick,
        step_limit=limits.step,
        step_fraction=1.0,
        measure_kick=min(float(f"{kick:.1g}"), narrowest / 10),
        measure_frames=max(1 if mode.clock.awaits_answers else 2, frames),
        measure_seconds=usual_seconds(design),
        follow_golden=mode.site.golden,
    )


def changed(settings: Settings, limits: Limits, name: str, value: Any) -> Settings:
    """The settings with one field changed. A value that is not allowed raises `InputError`."""
    what = f"the {name.replace('_', ' ')}"
    if name in ("reference", "bumps"):
        value = read_only(finite_vector(value, len(settings.reference), what))
        label = "" if name == "reference" else settings.reference_name
        settings = replace(settings, reference_name=label, **{name: value})
        check_within(settings.reference, limits.reference, "reference")
        check_within(settings.target, limits.reference, "with its bump, reference")
    elif name in ("reference_name", "follow_golden", "reference_chosen", "measure_by_kick"):
        if type(value) is not type(getattr(settings, name)):
            raise InputError(f"{what} cannot be {value!r}")
    elif name == "bump_names":
        value = tuple(value)
        if len(value) not in (0, len(settings.bumps)) or not all(type(one) is str for one in value):
            raise InputError(f"{what} must be one name for each BPM")
    elif name == "open_stages":
        if not isinstance(value, list | tuple):
            raise InputError(f"{what} must be a list, not {value!r}")
        value = tuple(checks.one_of("a stage", stage, STAGES) for stage in value)
    elif name == "measure_frames":
        value = checks.whole("the number of frames", value, 1, _MOST_MEASURE_FRAMES)
    else:
        most = {
            "kick_limit": limits.kick,
            "step_limit": limits.step,
            "step_fraction": 1.0,
            "measure_kick": limits.kick,
            "measure_motion": _MOST_MEASURE_MICRONS,
            "measure_seconds": _MOST_MEASURE_SECONDS,
        }
        value = positive_up_to(value, most[name], what)
        nearest = np.ravel(np.maximum(limits.low, np.negative(limits.high)))
        least = float(nearest[: -1 if limits.rf_measure_hz else None].max())
        if name == "kick_limit" and value <= least:
            raise InputError(f"{what} must be above {least:g}, which a corrector cannot go below")
    if name in _BY_KICK:  # Whichever pair was written last sizes a measurement of the open loop.
        settings = replace(settings, measure_by_kick=_BY_KICK[name])
    return replace(settings, **{name: value})


def referenced(settings: Settings, bpms: Mask) -> Settings:
    """The settings once somebody has chosen the reference of these BPMs."""
    lacking = tuple(index for index in settings.unreferenced if not bpms[index])
    return replace(settings, reference_chosen=True, unreferenced=lacking)


def reference_fault(settings: Settings, among: Mask) -> Fault | None:
    """Whether any of these BPMs has no reference."""
    lacking = tuple(index for index in settings.unreferenced if among[index])
    return Fault(Code.NO_REFERENCE, devices=lacking) if lacking else None


def with_reference(settings: Settings, limits: Limits, orbit: Floats, name: str) -> Settings:
    """The settings with this reference under this name, and no bumps. At a NaN, nothing changes."""
    given = ~np.isnan(orbit)
    flat = changed(settings, limits, "bumps", np.zeros(len(orbit)))
    flat = changed(flat, limits, "reference", np.where(given, orbit, settings.target))
    return replace(referenced(flat, given), reference_name=name)


def on_golden_orbit(
    settings: Settings, limits: Limits, golden: Floats
) -> tuple[Settings, Fault | None]:
    """The settings with this golden orbit under their bumps, or else unchanged, with the reason."""
    past = np.maximum(np.abs(golden), np.abs(golden + settings.bumps)) > limits.reference
    fault = blame(Code.GOLDEN_UNREADABLE, ~np.isfinite(golden))
    if fault := fault or blame(Code.GOLDEN_PAST_LIMIT, past, limits.reference):
        return settings, fault
    return referenced(changed(settings, limits, "reference", golden), np.isfinite(golden)), None
