"""The sections that make a target response reject lines, such as that of the mains.

docs/explanations/loop.md gives the method.
A design's file stores only the lines and their width, so these
rules are part of its format.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from symfb.filters import Filter, Section

_DEPTH = 0.03  # the share of a line that is left
_TURN = 2 / 3  # of the sensitivity's phase at the line


def line_sections(plain: Filter, widths: Mapping[float, float], leak: float) -> tuple[Section, ...]:
    """Return the sections to add to a target. `widths` gives each line's half-width, in Hz.

    A line is a notch in the sensitivity 1 − (1−leak) T, with its zero at the line. A pole right
    behind that zero would swing the loci of weak modes towards −1. So it stands to one side, which
    shares the phase margin between the weak modes and the strong.
    """
    hz, width = np.array(list(widths.items())).T
    turn = _TURN * np.angle(1 - (1 - leak) * plain(hz))
    per_hz = 1j * math.tau / plain.sample_hz
    poles = np.expm1(per_hz * (hz + width * (1j - np.tan(turn))))  # less 1
    zeros_hz = hz + 1j * _DEPTH * width
    stiffness = np.abs(poles) ** 2
    damping = -2 * poles.real

    # The sections' gains are those for which (1−leak) T is 1 at each zero.
    units = (Section(stiffness, damping, *gains) for gains in ((1, 0), (0, 1)))
    responses = np.hstack(
        [np.divide(*unit.fraction(np.expm1(per_hz * zeros_hz)[:, None])) for unit in units]
    )
    wanted = (1 / (1 - leak) - plain(zeros_hz)) / replace(plain, sections=())(zeros_hz)
    gains = np.linalg.solve(np.r_[responses.real, responses.imag], np.r_[wanted.real, wanted.imag])
    return tuple(map(Section._make, np.c_[stiffness, damping, gains.reshape(2, -1).T].tolist()))
