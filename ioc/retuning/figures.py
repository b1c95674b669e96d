"""The figures by which an operator compares two designs."""

from typing import NamedTuple

import numpy as np

from symfb.arrays import rms
from symfb.design import Design


class Figures(NamedTuple):
    """The first stage's, as `symfb tune` prints them.

    `noise_percent` is what it allows for, or else bears.
    """

    loss_db: float
    peak_db: float
    gain_margin_db: float
    worst_bandwidth_hz: float
    phase_margin_deg: float
    static_rejection_db: float
    noise_percent: float


def figures_of(design: Design) -> Figures:
    """This is slow, so it is for the tuning process."""
    import tuning
    from tuning.analysis.effort import bearable_noise
    from tuning.analysis.nyquist import margins
    from tuning.analysis.performance import peak_db, static_rejection_db
    from tuning.analysis.sensitivity import sensitivity_of
    from tuning.analysis.sharing import sharing

    stage = design.stages[0].alone
    pair, loop = stage.weighted_pair(), stage.loop
    spare = margins(design.eigenvalues, loop)
    size = rms(design.response.matrix[np.ix_(design.gain.bpms.used, design.gain.correctors.used)])
    with sharing():
        return Figures(
            loss_db=tuning.loss_db(design),
            peak_db=peak_db(stage),
            gain_margin_db=spare.gain_db,
            worst_bandwidth_hz=tuning.worst_bandwidth(*pair, loop),
            phase_margin_deg=spare.phase_deg,
            static_rejection_db=static_rejection_db(sensitivity_of(*pair), loop),
            noise_percent=100 * (design.response.noise or bearable_noise(stage)) / size,
        )
