"""Experiments that ask whether a motion is the loop's own doing, and which fault makes it so.

In a closed loop, the kicks follow a disturbance, so they always seem to explain it. A pause or a
probe breaks that link: the kicks then do something of which no disturbance knows.
"""

import math

import numpy as np

from ioc.correctors import fields, settling_frames
from ioc.devices import Mask
from ioc.realtime.core import Core
from ioc.realtime.growth import MOST_LATE
from ioc.realtime.orbit_model import orbit_model
from ioc.realtime.snapshot import Snapshot
from ioc.supervisor.closed_loop import ClosedLoop
from symfb.arrays import Floats, rms

_LEFT_OVER, _LEFT_BY_A_SLEW = 0.25, 0.1  # of the unexplained motion's power, by a true cause
_MOST_REVERSED = 2
_STOPPED = 0.05  # of the unexplained motion's power
_STRIDES_BEFORE = (0, 2, 8)  # the pause, from which a cause is tried
_GOES_ON = 0.3  # of the orbit before a pause, if a disturbance made that
_SLEWS = np.geomspace(1e-3, 1, 37)  # times the largest step
_PROBE_ORBIT, _PROBE_KICK = 0.5, 0.01  # of the jump limit, and at most of a corrector's range
_PROBE_SECONDS, _PROBE_SAMPLES = 0.15, 3
_SETTLED = 0.1
_STAYED = 0.3  # of a probe, unless the loop has rejected it


class Pause:
    """The frames before and during a pause, and the faults that would explain them.

    Args:
        core: It has just ended the pause.
        snapshot: Its state.
        frames: How long the pause has been.

    Attributes:
        kicks_before: Those from before the orbit began to rise.
    """

    def __init__(self, core: Core, snapshot: Snapshot, frames: int) -> None:
        self._design = design = core.design
        self._model = orbit_model(design)
        self._snapshot = snapshot
        self._frames = frames
        growth = snapshot.growth
        self._stride = stride = min(max(growth.short_pause // 2, growth.short_window), MOST_LATE)
        before = _STRIDES_BEFORE[-1] * stride
        length = MOST_LATE + growth.short_pause + before + stride + frames
        rows = core.cursor(back=length + MOST_LATE).read()
        counters = snapshot.steering.counter + frames + 1 - np.arange(length, 0, -1)
        # Through a missed frame, the kicks stay, and the orbit is not known.
        places = np.maximum(np.searchsorted(rows["counter"], counters, side="right") - 1, 0)
        self._kicks: Floats = rows["kicks"][places]
        self._bpms: Mask = snapshot.trusted_bpms
        self._orbits: Floats = rows["orbit"][places][:, self._bpms]
        self._orbits[rows["counter"][places] != counters] = np.nan
        self._matrix = self._model.matrix[self._bpms]
        self.kicks_before: Floats = self._kicks[-frames - before]
        moves, spans = self._kicks - self._kicks[0], design.actuators.spans
        each = [fields(design, stage, moves[:, span]) for stage, span in enumerate(spans)]
        self._fields = np.hstack(each)
        self._explained = self._fields @ self._matrix.T
        ends = np.arange(length - before - frames, length)
        self._ends = ends[np.isfinite(self._orbits[ends] - self._orbits[ends - stride]).all(axis=1)]
        self._seen = self._steps(self._orbits)
        self._unexplained = self._seen - self._steps(self._explained)
        starts = length - frames + stride - 1 - stride * np.array(_STRIDES_BEFORE)
        self._spans = np.array(
            self._ends >= np.minimum(starts, length - frames // 2)[:, None], float
        )

    def reversed_correctors(self, among: Mask) -> tuple[int, ...]:
        """The fewest of these that explain the motion, if they act in reverse, or else none."""
        model, steps = self._model, self._steps(self._fields)
        tried: dict[tuple[int, ...], Floats] = {(): self._unexplained}
        for _ in range(min(_MOST_REVERSED, int(among.sum()))):
            fewer, tried = tried, {}
            for found, unexplained in fewer.items():
                # In the plain orbit, kicks at like phases look alike. W tells them apart.
                seen = unexplained @ model.weighted_matrix[self._bpms]
                gains = -self._spans @ (steps * (seen + steps * model.kick_roots**2))
                gains[:, [*found, *np.flatnonzero(~among)]] = -np.inf
                for best in set(gains.argmax(axis=1).tolist()):
                    left = unexplained + 2 * np.outer(steps[:, best], self._matrix[:, best])
                    tried[tuple(sorted((*found, best)))] = left
            share, found = min((self._share(left).min(), found) for found, left in tried.items())
            if share < _LEFT_OVER ** len(found):  # A wider choice fits better by chance.
                return found
        return ()

    def has_stopped(self) -> bool:
        """Whether the unexplained motion has ended with the kicks, as an instability's does."""
        powers = np.square(self._unexplained).sum(axis=1)
        before = powers[self._spans[0] > 0]
        return bool(before.size and powers[-1] < _STOPPED * before.max())

    def lateness(self) -> int:
        """By how many frames the orbit is late, if that explains the motion, or else 0."""
        shares = [
            self._share(self._seen - self._steps(self._explained, late))[1:].min()
            for late in range(1, MOST_LATE + 1)
        ]
        return 1 + int(np.argmin(shares)) if min(shares) < _LEFT_OVER else 0

    def slew(self, ranges: Floats) -> tuple[Floats, Floats] | None:
        """If slow supplies explain the motion: the fastest array's paces, and where it has got."""
        span = self._design.actuators.spans[0]
        moves, ranges = (self._kicks - self._kicks[0])[:, span], ranges[span]
        paces = np.abs(np.diff(moves, axis=0) / ranges).max() * _SLEWS[:, None] * ranges
        reached = np.zeros((len(moves), *paces.shape))
        for frame in range(1, len(moves)):
            way = moves[frame] - reached[frame - 1]
            reached[frame] = reached[frame - 1] + np.minimum(np.maximum(way, -paces), paces)
        lacking = self._steps(fields(self._design, 0, reached - moves[:, None]))
        left = self._unexplained[:, None] - lacking @ self._matrix[:, span].T
        powers = np.square(left).sum(axis=(0, 2))
        least = min(np.square(self._unexplained).sum(), np.square(self._seen).sum())
        best = powers.argmin()
        if not powers[best] < _LEFT_BY_A_SLEW * least:
            return None
        return paces[best], self._kicks[0, span] + reached[-1, best]

    def goes_on(self) -> bool:
        """Whether the orbit still swings late in a long pause, as no instability can make it."""
        late = self._orbits[-self._frames // 2 :]
        late = late[np.isfinite(late).all(axis=1)]
        growth = self._snapshot.growth
        if len(late) < self._frames // 4:
            return False
        # The loop would have coped with a steady drift, so that excuses nothing.
        line = np.vander(np.linspace(-1, 1, len(late)), 2)
        motion = rms(late - line @ np.linalg.lstsq(line, late)[0])
        return bool(motion > _GOES_ON * max(growth.short_level, growth.long_level))

    def _steps(self, series: Floats, late: int = 0) -> Floats:
        return np.asarray(series[self._ends - late] - series[self._ends - late - self._stride])

    def _share(self, left: Floats) -> Floats:
        """For each start, the share of the unexplained power that is left.

        The pause's end counts in full, because only there does a disturbance give itself away.
        """
        spans = self._spans / np.maximum(self._spans.sum(axis=1, keepdims=True), 1)
        powers = np.square(left).sum(axis=1)
        unexplained = spans @ np.square(self._unexplained).sum(axis=1)
        at_the_end = powers[-max(1, self._frames // 2) :].mean() if len(powers) else 0
        most = np.maximum(spans @ powers, at_the_end)
        return np.where(unexplained > 0, most / np.maximum(unexplained, 1e-300), 1)


class Probe:
    """It feeds a small pattern of kicks forward and takes it back, while the loop runs.

    Args:
        core: The plane's core.
        loop: Its closed loop.
        stage: The index of the array.
        pattern: That array's kicks, at any size.
    """

    def __init__(self, core: Core, loop: ClosedLoop, stage: int, pattern: Floats) -> None:
        design = core.design
        self._loop = loop
        self._span = span = design.actuators.spans[stage]
        matrix = orbit_model(design).matrix[:, span]
        low, high = core.limits.bounds(design.actuators.count)
        by_orbit = np.abs(matrix @ pattern).max() / (_PROBE_ORBIT * core.limits.jump_limit)
        by_kick = np.abs(2 * pattern / (high - low)[span]).max() / _PROBE_KICK
        self._kicks = np.zeros(design.actuators.count)
        self._kicks[span] = pattern / max(by_orbit, by_kick)
        # How much of the pattern the loop finds in an orbit, and in the orbit of these fields
        self._of_orbit = pattern @ design.stages[stage].gain.matrix()
        self._of_fields = self._of_orbit @ matrix
        self._wait = settling_frames(design, _SETTLED)[stage] / design.loop.sample_hz
        self._means: list[Floats] = []
        self._samples: list[tuple[Floats, Floats]] = []
        self._from = -math.inf

    def is_reversed(self, snapshot: Snapshot, now: float) -> bool | None:
        """Whether the ring answers against the matrix, or None while that is being found out."""
        if snapshot.steering.ramp_steps or math.isinf(self._from):
            self._from = now + self._wait
        elif now >= self._from:
            unexplained = np.where(snapshot.bpms["used"], snapshot.bpms["sound"], 0)
            modelled = snapshot.correctors["modelled"][self._span]
            self._samples.append((self._of_orbit @ unexplained, self._of_fields @ modelled))
        if now < self._from + _PROBE_SECONDS or len(self._samples) < _PROBE_SAMPLES:
            return None
        self._means.append(np.mean(self._samples, axis=0))
        self._samples = []
        self._from = -math.inf
        if len(self._means) < 3:
            self._loop.feed_forward(self._kicks if len(self._means) == 1 else -self._kicks)
            return None
        before, during, after = self._means
        size = self._of_fields @ self._kicks[self._span]
        unexplained, explained = (during - (before + after) / 2) / size
        return bool(abs(explained) > _STAYED and unexplained / explained < -1)
