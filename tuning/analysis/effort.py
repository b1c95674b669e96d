"""How hard the correctors work, and so how wrong the matrix may be.

M = (l/g) K S takes the BPMs' readings to the kicks. An error in R closes a second loop round it.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from symfb.arrays import Floats
from symfb.loop import Loop
from symfb.stage import Stage
from tuning.analysis.sensitivity import DenseSensitivity, Sensitivity, sensitivity_of
from tuning.analysis.sweep import Highest, Sweep

_BETWEEN = 4  # frequencies in each of the sweep's gaps, for the integral
_DEVIATIONS = 2.0
_ROUGH = 1e-2


def peak_effort(
    sensitivity: Sensitivity | DenseSensitivity, loop: Loop, limit: float | None = None
) -> Highest:
    """The largest ‖M‖₂, which is 1 over the robustness margin. `limit` is `Sweep.highest`'s."""
    return Sweep(loop, sensitivity.eigenvalues).highest(
        lambda hz: sensitivity.tops(loop.open_loop(hz), "effort", scales=controller_size(loop, hz)),
        sensitivity.tolerance,
        limit,
    )


def noise_kicks(sensitivity: Sensitivity | DenseSensitivity, loop: Loop) -> float:
    """The rms length of the vector of kicks, for white noise of rms 1 on each BPM."""
    edges = np.log(Sweep(loop, sensitivity.eigenvalues).hz)
    nodes, weights = np.polynomial.legendre.leggauss(_BETWEEN)
    half = np.diff(edges)[:, None] / 2
    hz = np.exp(edges[:-1, None] + half * (1 + nodes)).ravel()
    power = sensitivity.tops(loop.open_loop(hz), "noise", scales=controller_size(loop, hz)) ** 2
    return math.sqrt(2 / loop.sample_hz * np.sum((half * weights).ravel() * hz * power))


def bearable_noise(stage: Stage) -> float:
    """The rms of independent errors in R's entries that the loop is all but sure to bear.

    For errors N of rms 1, the eigenvalues of g M N lie within about ‖g M‖_F + 2 ‖g M‖₂ of 0. The
    first term is the circular law's, and the second makes it three deviations for a single mode.
    """
    # The errors are alike in the matrix's own units, so the weights belong to the gain here.
    used = np.outer(stage.gain.bpms.factors, stage.gain.correctors.factors) > 0
    response, loop = np.where(used, stage.response.matrix, 0), stage.loop
    sensitivity = sensitivity_of(response, stage.gain.matrix())

    def reach(hz: Floats) -> Floats:
        open_loops = loop.open_loop(hz)
        total, largest = (
            sensitivity.tops(open_loops, figure, scales=np.abs(open_loops))
            for figure in ("noise", "effort")
        )
        return total + _DEVIATIONS * largest

    largest = Sweep(loop, sensitivity.eigenvalues).highest(reach, _ROUGH).value
    return 1 / largest if largest else math.inf


def controller_size(loop: Loop, hz: ArrayLike) -> Floats:
    """|l/g|: what multiplies K S in M."""
    sizes: Floats = np.abs(loop.open_loop(hz) / loop.actuator(hz))
    return sizes
