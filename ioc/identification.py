"""What recorded orbits say of the ring: the loop's real delay, and a measured matrix's noise."""

import numpy as np

from ioc.correctors import fields, undelayed_polynomials
from ioc.faults import Code, Fault
from ioc.supervisor.recorder import longest_delay
from ioc.supervisor.status import Recording, Status
from symfb.arrays import Floats, rms
from symfb.design import Design
from symfb.filters import Filter
from symfb.stage import Stage
from tuning.analysis.noise import apparent_noise

_CLEARLY_BETTER = 0.4  # times the second best delay's misfit
_ANOTHER_DELAY = 0.9  # frames from the best
_OVER_THE_JITTER = 4.0
_OUTLIER = 10.0  # times the median
_ROUNDING = 1e-9


class DelayWatch:
    """The latest delay that could be measured, and whether the design in force bears it."""

    def __init__(self) -> None:
        self.frames: float | None = None
        self.fault: Fault | None = None
        self._recording: Recording | None = None
        self._design: Design | None = None
        self._of_a_lag = False  # Whether `frames` was fitted together with the correctors' lags

    def take_fitted(self, frames: float) -> None:
        """Take the delay that a measurement has fitted together with the correctors' lags."""
        self.frames = round(frames, 2)
        self._of_a_lag = True
        self._design = None

    def has_news(self, status: Status) -> bool:
        return status.response_to_a_move is not self._recording or status.design is not self._design

    def take(self, status: Status) -> None:
        """This may test a design's stability, so keep it off the server's thread."""
        recording, design = status.response_to_a_move, status.design
        is_new = recording and recording is not self._recording
        found = measured_delay(recording) if recording and is_new else None
        frames = self.frames if found is None else found
        self._of_a_lag &= found is None
        if found is not None or design is not self._design:
            # Both change at once, because the server's thread may show them meanwhile.
            self.fault, self.frames = self._fault(design, frames), frames
        self._recording, self._design = recording, design

    def fault_with(self, design: Design) -> Fault | None:
        return self._fault(design, self.frames)

    def _fault(self, design: Design, frames: float | None) -> Fault | None:
        stage = design.stages[0]
        if frames is None or (self._of_a_lag and (stage.equaliser or stage.dynamics)):
            return None
        if frames == design.loop.delay or design.is_stable_with(frames):
            return None
        return Fault(Code.WRONG_DELAY, (frames, design.loop.delay))


def measured_delay(recording: Recording) -> float | None:
    """The fastest stage's delay d in frames, from the orbits y and the kicks u round a move.

    It is the d that best fits A Δy = R B z^-d Δu for the correctors' lag B/A, or None if no d
    stands out, as in noise alone or with a delay that varies. The differences leave out the static
    orbit. Unequal correctors count as their equaliser makes them, so d compares with the design's.
    """
    design, most = recording.design, longest_delay(recording.design.loop)
    age = recording.frames["counter"][-1:] - recording.frames["counter"]
    records = recording.frames[(age >= 0) & (age < 3 * most + 16)]
    if len(records) < most + 4:
        return None
    frames = (records["counter"] - records["counter"][0]).astype(int)
    bpms, correctors = design.gain.bpms.used, design.gain.correctors.used
    orbits = np.full((frames[-1] + 1, len(bpms)), np.nan)
    orbits[frames] = records["orbit"][:, bpms]
    # Through a missed frame, the kicks stay.
    latest = np.searchsorted(frames, np.arange(len(orbits)), side="right") - 1
    moves = records["kicks"][latest] - records["kicks"][0]
    kicks = _equalised(design.stages[0], moves[:, design.actuators.spans[0]])[:, correctors]
    for index, stage in enumerate(design.stages[1:], 1):
        slower = fields(design, index, moves[:, design.actuators.spans[index]])
        orbits -= slower @ stage.in_use(stage.response.matrix)[bpms].T

    response = design.response.matrix[np.ix_(bpms, correctors)]
    numerator, denominator = undelayed_polynomials(design)
    with np.errstate(all="ignore"):
        observed = _convolved(denominator, np.diff(orbits, axis=0))
        pushed = _convolved(numerator, np.diff(kicks, axis=0)) @ response.T
        rows = most + np.flatnonzero(np.isfinite(observed[most:]).all(axis=1))
        # Whole frames, and half frames from the design's delay
        delays = np.union1d(np.arange(most), np.arange(design.loop.delay % 0.5, most, 0.5))

        def misfit(delay: float) -> float:
            whole, part = int(delay), delay % 1
            expected = (1 - part) * pushed[rows - whole] + part * pushed[rows - whole - 1]
            return float(np.square(observed[rows] - expected).sum())

        misfits = np.array([misfit(delay) for delay in delays])
    best = delays[misfits.argmin()]
    second = misfits[np.abs(delays - best) > _ANOTHER_DELAY].min()
    return round(float(best), 6) if misfits.min() < _CLEARLY_BETTER * second else None


def _convolved(polynomial: Floats, rows: Floats) -> Floats:
    """Filter the rows. The first are dropped, and a NaN spoils only its neighbours."""
    return np.apply_along_axis(np.convolve, 0, rows, polynomial, "valid")


def measurement_noise(matrix: Floats, midway: Floats, jitter: float) -> float:
    """The rms error of an entry, or 0 if none shows. What was not measured is NaN.

    A column of `matrix` is half the difference of two orbits, and one of `midway` half their sum,
    both for a unit kick. The two have the same noise, and all columns of `midway` should be equal.
    Sextupoles make them differ too, so the error is believed only up to a few times `jitter`, which
    is the error that the beam's motion between two frames at rest would cause.
    """
    correctors = np.isfinite(midway).any(axis=0)
    measured = np.ix_(np.isfinite(midway[:, correctors]).all(axis=1), correctors)
    matrix, midway = matrix[measured], midway[measured]
    if not matrix.any():
        return 0.0
    # The sextupoles' effect hardly reaches the weaker half of the modes.
    weak = np.linalg.svd(matrix)[0][:, min(matrix.shape) // 2 :]
    of_the_beam = min(_scatter(midway), _OVER_THE_JITTER * jitter)
    noise = float(np.nanmax([_scatter(weak.T @ midway), of_the_beam, apparent_noise(matrix)]))
    return noise if noise > _ROUNDING * rms(matrix) else 0.0


def _scatter(columns: Floats) -> float:
    """A second difference leaves out a steady drift, and the clipping a step during a pause."""
    if not columns[:, 2:].size:
        return 0.0
    squares = np.mean(np.diff(columns, 2) ** 2, axis=0) / 6
    return float(np.sqrt(squares.clip(max=_OUTLIER * np.median(squares)).mean()))


def _equalised(stage: Stage, kicks: Floats) -> Floats:
    """Return the kicks that would make the same fields, if all correctors were the common one."""
    if not stage.equaliser:
        return kicks
    advance = Filter(stage.loop.sample_hz, 0.0, stage.equaliser.sections).simulation(kicks.shape[1])
    sooner = np.minimum(np.arange(len(kicks))[:, None] + stage.equaliser.padding, len(kicks) - 1)
    return np.take_along_axis(np.array([*map(advance, kicks)]), sooner, axis=0)
