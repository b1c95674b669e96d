"""The operators' settings: their first values, and the check of each new one."""

from dataclasses import replace
from typing import Any

import numpy as np

from ioc.supervisor.limits import Limits, check_within, positive_up_to
from ioc.supervisor.status import Settings
from symfb import checks
from symfb.arrays import finite_vector, read_only
from symfb.design import Design

_MEASURED_ORBIT_MM = 0.1
_MEASURE_SECONDS = 0.04
_MOST_MEASURE_FRAMES = 100_000


def first_settings(design: Design, limits: Limits) -> Settings:
    """A measurement's kick moves no BPM by more than 0.1 mm."""
    response = design.response
    used = response.matrix[np.ix_(design.gain.bpms.used, design.gain.correctors.used)]
    kick = float(f"{_MEASURED_ORBIT_MM * response.millimetre / np.abs(used).max():.1g}")
    return Settings(
        reference=read_only(np.zeros(response.bpms)),
        kick_limit=limits.kick,
        step_limit=limits.step,
        step_fraction=1.0,
        measure_kick=min(kick, limits.kick / 10),
        measure_frames=max(2, round(_MEASURE_SECONDS * design.loop.sample_hz)),
    )


def changed(settings: Settings, limits: Limits, name: str, value: Any) -> Settings:
    what = f"the {name.replace('_', ' ')}"
    if name == "reference":
        value = read_only(finite_vector(value, len(settings.reference), what))
        check_within(value, limits.reference, "reference")
    elif name == "measure_frames":
        value = checks.whole("the number of frames", value, 1, _MOST_MEASURE_FRAMES)
    else:
        most = {
            "kick_limit": limits.kick,
            "step_limit": limits.step,
            "step_fraction": 1.0,
            "measure_kick": limits.kick,
        }
        value = positive_up_to(value, most[name], what)
    return replace(settings, **{name: value})
