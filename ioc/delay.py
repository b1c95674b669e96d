"""The loop's real delay, from how the orbit answered a move of the correctors. No I/O."""

import numpy as np

from ioc.supervisor.recorder import longest_delay
from ioc.supervisor.status import Recording, Status
from symfb import stability
from symfb.design import Design

_CLEARLY_BETTER = 0.4


class DelayWatch:
    """The latest delay that could be measured, and whether the design in force bears it."""

    def __init__(self) -> None:
        self.frames: int | None = None
        self.problem = ""
        self._recording: Recording | None = None
        self._design: Design | None = None

    def has_news(self, status: Status) -> bool:
        return status.response_to_a_move is not self._recording or status.design is not self._design

    def take(self, status: Status) -> None:
        """It can be slow."""
        recording, design = status.response_to_a_move, status.design
        is_new = recording and recording is not self._recording
        found = measured_delay(recording) if recording and is_new else None
        if found is not None:
            self.frames = found
        if found is not None or design is not self._design:
            self.problem = self.problem_with(design)
        self._recording, self._design = recording, design

    def problem_with(self, design: Design) -> str:
        """It can be slow."""
        frames = self.frames
        if frames is None or frames == design.loop.delay or is_stable_with(design, frames):
            return ""
        return (
            f"the loop's delay is {frames} frames, not the design's {design.loop.delay}, "
            "and the design is unstable with it"
        )


def measured_delay(recording: Recording) -> int | None:
    """The d that best fits Δ(y[k] - p y[k-1]) = (1-p) R Δu[k-1-d], if it clearly beats the rest.

    The differences leave out the static orbit and its drift. In noise alone, or with a delay that
    varies, no d stands out.
    """
    design, most = recording.design, longest_delay(recording.design.loop)
    last = recording.records[-1].counter if recording.records else 0
    records = [record for record in recording.records if 0 <= last - record.counter < 3 * most + 16]
    if len(records) < most + 4:
        return None
    frames = np.array([record.counter - records[0].counter for record in records])
    bpms, correctors = design.gain.bpms.used, design.gain.correctors.used
    orbits = np.full((frames[-1] + 1, len(bpms)), np.nan)
    orbits[frames] = [record.orbit[bpms] for record in records]
    # Through a missed frame, the kicks stay.
    latest = np.searchsorted(frames, np.arange(len(orbits)), side="right") - 1
    kicks = np.array([record.kicks[correctors] for record in records])[latest]

    pole, response = design.loop.actuator_pole, design.response.matrix[np.ix_(bpms, correctors)]
    with np.errstate(all="ignore"):
        seen = np.diff(orbits[1:] - pole * orbits[:-1], axis=0)  # Row i is frame i + 2,
        pushed = (1 - pole) * np.diff(kicks, axis=0) @ response.T  # and here frame i + 1.
        rows = most + np.flatnonzero(np.isfinite(seen[most:]).all(axis=1))
        misfits = [np.square(seen[rows] - pushed[rows - delay]).sum() for delay in range(most + 1)]
    best, second = np.argsort(misfits)[:2]
    return int(best) if misfits[best] < _CLEARLY_BETTER * misfits[second] else None


def is_stable_with(design: Design, real_delay: int) -> bool:
    """The exact test, for a ring whose delay is not that of the controller's model."""
    loop, used = design.loop, np.ix_(design.gain.bpms.used, design.gain.correctors.used)
    response, gain = design.response.matrix[used], design.gain_matrix().T[used].T
    polynomial = np.zeros(max(loop.delay, real_delay) + 2, complex)
    polynomial[:2] = 1, -loop.target_pole
    polynomial[1 + loop.delay] -= (1 - loop.target_pole) * (1 - loop.leak)
    feedback = (1 - loop.target_pole) * np.eye(len(polynomial))[1 + real_delay]
    return all(
        stability.is_stable(np.abs(np.roots(polynomial + eigenvalue * feedback)).max(initial=0))
        for eigenvalue in stability.loop_eigenvalues(response, gain)
    )
