"""How far the true beam moves at the beamlines' source points. No I/O."""

import math
from collections import deque
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ioc.devices import Mask, stage_names
from ioc.realtime.orbit_model import orbit_model
from ioc.supervisor.status import State, Status
from symfb.arrays import Floats, Indices
from symfb.beam import NOISE_ABOVE, SourcePoint, source_readout
from symfb.design import Design
from symfb.stage import Stage

_SEGMENTS = 5  # Their median leaves out an injection, which two of them may hold.
_OVER_THE_WEAK_MODES = 1.5  # times their noise is the most that one BPM is taken to have
_GAINS = np.linspace(0, 1.2, 25)  # The loop's gain in each mode is rounded to these.


class SourceWatch:
    """It takes the spectrum's segments of readings.

    A kick never answers the noise of its own frame. So, open or closed, the true beam's variance
    is that of the readings less that of their noise.

    Args:
        design: The one in force.
        listed: The device list's source points, which go before a design's.
        specification: The configuration's, which goes before a design's.

    Attributes:
        points: The source points.
        shares: Each one's rms position over the beam's size, and its rms angle over the divergence,
            as two rows. They are NaN while it is not known, or one of its BPMs is not sound.
    """

    def __init__(
        self, design: Design, listed: tuple[SourcePoint, ...], specification: float | None
    ) -> None:
        self._listed = listed
        self._specification = specification
        self._variances = deque[Floats](maxlen=_SEGMENTS)
        self._state = State.OPEN
        self._use(design)

    @property
    def worst(self) -> float:
        return float(np.fmax.reduce(self.shares, axis=None, initial=math.nan))

    @property
    def words(self) -> str:
        """Name the worst source point if it is past the specification, or say nothing."""
        shares, points = self.shares, self.points
        if shares.shape[1] != len(points) or not (shares > self.specification).any():
            return ""
        row, at = np.unravel_index(np.nanargmax(shares), shares.shape)
        return (
            f"the beam at {points[at].name} moves by {shares[row, at]:.1%} of its "
            f"{('size', 'divergence')[row]}, past the specified {100 * self.specification:g}%"
        )

    def take(self, orbits: NDArray[Any] | None, sound: Mask, status: Status) -> None:
        """Take a segment's readings as frames × BPMs, or None if there are too few."""
        design = status.design
        if design is not self._design:
            self._use(design)
        if status.state is not self._state or orbits is None:
            self._state = status.state
            self._forget()
        if orbits is None or not self.points or status.ramping or status.moving:
            return
        bpms = np.unique([(one.upstream, one.downstream) for one in self.points])
        readout = source_readout(self.points, len(sound))[:, bpms]
        readings = orbits[:, bpms].T * (1000 / design.response.millimetre)
        is_known = sound[bpms] & np.isfinite(readings).all(axis=1)
        signals = readout @ np.where(is_known[:, None], readings, 0)
        signals -= signals.mean(axis=1, keepdims=True)
        most_noise = readout**2 @ _most_noise(design, orbits, sound, bpms)
        noise = np.minimum(_noise(signals, self._parts, status), most_noise)
        variances = signals.var(axis=1) - noise
        self._variances.append(np.where(readout[:, ~is_known].any(axis=1), np.nan, variances))
        motion = np.sqrt(np.maximum(np.median(self._variances, axis=0), 0))
        beam = np.array([(one.size_um, one.divergence_urad) for one in self.points]).T
        self.shares = motion.reshape(2, -1) / beam

    def _use(self, design: Design) -> None:
        stage = design.stages[0]
        self._design = design
        self.points = self._listed or stage.sources
        self.specification = self._specification or stage.request.specification
        if self.points:
            self._parts = _parts_by_gain(stage, self.points)
        self._forget()

    def _forget(self) -> None:
        self._variances.clear()
        self.shares = np.full((2, len(self.points)), np.nan)


def _noise(signals: Floats, parts: Floats, status: Status) -> Floats:
    """Return each signal's white noise as a variance, from its level at high frequencies."""
    stage, frames = status.design.stages[0], signals.shape[1]
    window = np.hanning(frames + 1)[:-1]
    hz = np.fft.rfftfreq(frames, 1 / stage.loop.sample_hz)
    high = hz > NOISE_ABOVE * hz[-1]
    power = np.abs(np.fft.rfft(signals * window)[:, high]) ** 2 / np.sum(window**2)
    is_open = stage_names(status.design)[0] in status.settings.open_stages
    if status.state is State.CLOSED and not is_open:  # The readings have it through the loop.
        power /= parts @ np.abs(1 + np.outer(_GAINS, stage.loop.open_loop(hz[high]))) ** -2
    # The median passes over any lines. That of a bin's power is ln 2 of its mean.
    return np.asarray(np.median(power, axis=1) / math.log(2))


def _most_noise(design: Design, orbits: NDArray[Any], sound: Mask, bpms: Indices) -> Floats:
    """Bound these BPMs' noise, in µm², by the motion in the weak modes, where the beam has little.

    A slow loop's frames show the vibrations as white too, and they must not pass for noise.
    """
    model = orbit_model(design)
    weak = model.weights[bpms] * sound / model.row_sizes[bpms, None]
    steps = np.nan_to_num(np.diff(orbits, axis=0), posinf=0, neginf=0) @ weak.T
    variances = steps.var(axis=0) / 2 * (1000 / design.response.millimetre) ** 2
    return np.where(model.used[bpms], _OVER_THE_WEAK_MODES * variances, 0)


def _parts_by_gain(stage: Stage, points: tuple[SourcePoint, ...]) -> Floats:
    """Return the part of each position's and angle's noise that is in modes of each of `_GAINS`."""
    response, gain = stage.weighted_pair()
    orbits = np.linalg.svd(response)[0]
    gains = np.einsum("ij,ij->j", orbits, response @ gain @ orbits)
    nearest = np.abs(gains[:, None] - _GAINS).argmin(axis=1)
    parts = (source_readout(points, len(orbits)) @ orbits) ** 2 @ np.eye(len(_GAINS))[nearest]
    return np.asarray(parts / parts.sum(axis=1, keepdims=True))
