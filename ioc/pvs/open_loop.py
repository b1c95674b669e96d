"""The PVs of what can be done while the loop is open."""

import math
from collections.abc import Callable

import numpy as np

from ioc.pvs.declaration import Pv, Severity, View, command
from ioc.supervisor.status import Preview, Progress
from symfb.arrays import Floats


def _previewed(part: Callable[[Preview], Floats], side: str) -> Callable[[View], Floats]:
    def value(view: View) -> Floats:
        preview, response = view.status.preview, view.status.design.response
        return part(preview) if preview else np.zeros(getattr(response, side))

    return value


def _measure_state(view: View) -> Progress:
    """A measurement is ready only once it has been stored."""
    measuring = view.status.measuring
    return Progress.RUNNING if view.archive.still_to_store(measuring) else measuring.state


def _measure_severity(view: View) -> Severity:
    measuring = view.status.measuring
    if measuring.state is not Progress.FAILED:
        return Severity.NONE
    return Severity.MINOR if measuring.restored else Severity.MAJOR


STEP = (
    command("Preview-Cmd", "Compute one correction", "A read-only IOC does so all the time."),
    Pv(
        "StepFraction-SP",
        "Share of the correction to make",
        "float",
        lambda v: v.status.settings.step_fraction,
        most=lambda limits: 1.0,
    ),
    Pv(
        "StepKick-Mon",
        "Previewed change of the kicks",
        "correctors",
        _previewed(lambda preview: preview.change, "correctors"),
        "kick",
        note="It is shortened as a whole to keep within `KickLimit`. 0 without a preview.",
    ),
    Pv(
        "StepOrbit-Mon",
        "Orbit expected after the step",
        "bpms",
        _previewed(lambda preview: preview.orbit, "bpms"),
        "orbit",
    ),
    Pv(
        "StepRms-Mon",
        "Rms expected after the step",
        "float",
        lambda v: v.status.preview.orbit_rms if v.status.preview else math.nan,
        "orbit",
        note="NaN without a preview.",
    ),
    command(
        "Step-Cmd",
        "Make the previewed correction",
        "Refused after a minute, or if the orbit, the kicks or any setting have changed.",
    ),
)

MEASUREMENT = (
    command(
        "Measure-Cmd", "Measure the response matrix", "Each corrector in use is kicked both ways."
    ),
    command("MeasureAbort-Cmd", "Stop, and restore the correctors"),
    Pv(
        "MeasureKick-SP",
        "Size of each kick, either way",
        "float",
        lambda v: v.status.settings.measure_kick,
        "kick",
        most=lambda limits: limits.kick,
        note="At first, about what moves the orbit by 0.1 mm.",
    ),
    Pv(
        "MeasureFrames-SP",
        "Frames averaged for each kick",
        "int",
        lambda v: v.status.settings.measure_frames,
    ),
    Pv(
        "MeasureState-Sts",
        "State of the measurement",
        "enum",
        _measure_state,
        states=tuple(Progress),
        severity=_measure_severity,
        note="A failure is MINOR, or MAJOR if a corrector could not be restored.",
    ),
    Pv(
        "MeasureProgress-Mon",
        "Share that has been measured",
        "float",
        lambda v: v.status.measuring.percent,
        "%",
    ),
    Pv(
        "MeasureMessage-Mon",
        "What the measurement is doing",
        "text",
        lambda v: v.status.measuring.message,
        severity=_measure_severity,
    ),
    Pv(
        "MeasureFile-Mon",
        "File of the latest measured matrix",
        "text",
        lambda v: v.archive.measured_file,
    ),
    Pv(
        "MeasureChange-Mon",
        "Its distance from the matrix in force",
        "float",
        lambda v: v.archive.measured_change(v.status.design),
        "%",
        severity=lambda v: Severity.MINOR.when(v.archive.measured_change(v.status.design) > 25),
        note="In the Frobenius norm, over the devices in use. Doubt it above 25%, which is MINOR.",
    ),
)
