"""The loop's sensitivity as the kicks show it, beside the one that the design predicts.

The sines are a known disturbance at the correctors, and the kicks that were sent are what the loop
has left of it. So this needs no estimate of the ring.
"""

from typing import NamedTuple

import numpy as np

from symfb.arrays import Complexes, Floats
from tuning.measuring.folding import Lines
from tuning.measuring.sines import modelled_responses

BANDS = 24
_SHARE = 0.1  # of the modes, at each end
_FEWEST_LINES = 4  # in a band


class Sensitivity(NamedTuple):
    """Curves in decibels, each a mean over the strongest or the weakest tenth of the modes."""

    hz: Floats
    strong: Floats
    predicted_strong: Floats
    weak: Floats
    predicted_weak: Floats


def measured_sensitivity(lines: Lines) -> Sensitivity:
    """Return the sensitivity of the stage that these lines have excited, with the loop closed."""
    sines = lines.sines
    stage, used, hz = sines.stage, sines.correctors, sines.hz
    own = np.arange(len(hz)), np.arange(len(hz)) % len(used)
    responses = modelled_responses(stage, hz)[:, used]
    added = lines.drive * sines.amplitudes * responses[own]
    kicks = lines.kicks[:, sines.design.actuators.spans[sines.index]][:, used]
    fields = kicks * responses, sines.fields * added[:, None]
    places = (np.arange(BANDS) / BANDS) ** 2 * len(hz)
    starts = np.unique(places // _FEWEST_LINES).astype(np.intp) * _FEWEST_LINES

    def curve(modes: Floats, fields: Complexes) -> Floats:
        shapes = modes.T[own[1]]
        left = added.conj() * np.sum(shapes * (fields @ modes.T), axis=1)
        whole = np.abs(added) ** 2 * np.sum(shapes**2, axis=1)
        shares = np.abs(np.add.reduceat(left, starts)) / (np.add.reduceat(whole, starts) + 1e-200)
        return np.asarray(20 * np.log10(shares + 1e-9))

    matrix = stage.response.matrix[np.ix_(stage.gain.bpms.used, used)]
    modes = np.linalg.svd(matrix, full_matrices=False)[2][: stage.modes]
    count = max(1, round(_SHARE * len(modes)))
    middles = np.add.reduceat(hz, starts) / np.diff(starts, append=len(hz))
    ends = modes[:count], modes[-count:]
    return Sensitivity(middles, *(curve(end, one) for end in ends for one in fields))
