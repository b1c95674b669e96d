"""Mending a gain whose only fault is a few weak modes of the wrong sign."""

from dataclasses import replace

import numpy as np
from scipy.linalg import orth

from symfb.arrays import Floats
from symfb.gain import Gain, Irregular

_ZERO = 1e-10


def repaired(gain: Gain, response: Floats, dense: Floats) -> Gain:
    """Give those modes the dense gain's eigenvalues, at the cost of one rank each.

    The change maps into their invariant subspace, so it moves no other eigenvalue of K R. Weak
    modes hardly show in the orbit, so it costs next to no performance.
    """
    bpms, correctors, rest, matrix = gain.bpms, gain.correctors, gain.rest, gain.matrix()
    eigenvalues, vectors = np.linalg.eig(matrix @ response)
    wrong = vectors[:, (eigenvalues.real < 0) & (np.abs(eigenvalues) > _ZERO)]
    if not wrong.size:
        return gain
    kicks = orth(np.hstack([wrong.real, wrong.imag]), rcond=1e-8)
    orbits = response @ kicks
    readings = kicks.T @ (dense - matrix) @ orbits @ np.linalg.pinv(orbits)
    change = kicks @ readings
    irregular = Irregular(
        rest.border_columns + change[np.ix_(correctors.used, bpms.border)],
        rest.border_rows + change[np.ix_(correctors.border, bpms.regular)],
        np.hstack([rest.left, kicks[correctors.regular]]),
        np.vstack([rest.right, readings[:, bpms.regular]]),
    )
    return replace(gain, irregular=irregular)
