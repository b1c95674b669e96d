"""One correction, for an operator to look at before it is made."""

import numpy as np

from ioc.limits import Bounds
from ioc.supervisor.status import Preview, Settings
from symfb.arrays import Floats, rms
from symfb.design import Design
from symfb.limits import nearest_within


def one_correction(
    design: Design, settings: Settings, bounds: Bounds, orbit: Floats, kicks: Floats, now: float
) -> Preview:
    """-K y, times the step fraction. Other correctors make up for those that reach a limit.

    It is static, so it is the slowest array's.
    """
    layer, change = design.slowest_array, np.zeros(len(kicks))
    span = design.slowest_span
    bpms, correctors = layer.gain.bpms.used, layer.gain.correctors.used
    error = (orbit - settings.target)[bpms]
    wanted = kicks[span] - settings.step_fraction * (layer.gain.matrix()[:, bpms] @ error)
    change[span] = nearest_within(layer, wanted, bounds.low[span], bounds.high[span]) - kicks[span]
    expected = orbit.copy()
    expected[bpms] += layer.response.matrix[np.ix_(bpms, correctors)] @ change[span][correctors]
    return Preview(orbit, kicks, change, expected, rms((expected - settings.target)[bpms]), now)
