"""The guard against BPMs that drift off, alone or as neighbours. It runs in every state.

It keeps the change e of the unexplained orbit over memories from a second to minutes. The evidence
against a set A of neighbours is (W e)_Aᵀ W_AA⁻¹ (W e)_A, and their offsets are W_AA⁻¹ (W e)_A.
"""

import math
from typing import NamedTuple

import numpy as np

from ioc.devices import Mask
from ioc.faults import Code
from ioc.realtime.core import Core
from ioc.realtime.orbit_model import OrbitModel, orbit_model
from ioc.realtime.snapshot import Snapshot
from symfb.arrays import Floats, Indices, rms

_ROUND_SECONDS = 0.035
_MEMORY_SECONDS = np.array([1.0, 8.0, 64.0, 512.0, 64.0])
_ROUNDS_APART = (1, 4, 12, 24)  # between two tests of each memory but the last
_WHILE_FAST = len(_ROUNDS_APART)  # The last memory has the steps in which the beam moved fast.
_WIDEST = 12  # neighbours, and at most a quarter of the BPMs
_PLACES = 3  # round the ring that one test looks at
_NEAREST_KICKS = 12
_STANDS_OUT, _SIGNIFICANT, _WORTH_A_LOOK = 5.5, 4.0, 3.0  # standard deviations
_LEAST_SHARE = 0.03  # of the evidence, that one more device must add
_OVER_THE_THRESHOLD = 1.5
_OVER_THE_MOTION = 4.0
_ZIGZAG, _OVER_IN_A_WEAK_MODE = 4, 10.0  # BPMs, and times their threshold
_CALIBRATION = 0.5  # the share of a true motion by which a sound BPM may be off
_CLOSED = 0.25  # of its height is the largest wave that leaves a closed bump
_FAST, _USUAL_SHARE = 3.0, 0.01  # times the usual motion in a round, and how that follows
_LONE_PEAK = 10  # times the median BPM's change: no wave of the beam has such a peak
_MEDIAN_TO_SIGMA = 1.48


class _Finding(NamedTuple):
    bpms: Indices
    offsets: Floats


class DriftGuard:
    """It makes suspects of such BPMs, and tells the core how far off they had got by then.

    Attributes:
        matrix_is_wrong: A probe has shown that, so what it leaves unexplained is no BPM's fault.
    """

    def __init__(self, core: Core) -> None:
        bpms = core.design.response.bpms
        self.matrix_is_wrong = False
        self._core = core
        # Each of these has the unexplained orbit, and then the whole one.
        self._last: Floats = np.zeros((2, bpms))
        self._changes: Floats = np.zeros((len(_MEMORY_SECONDS), 2, bpms))
        self._known: Mask = np.zeros(bpms, bool)
        self._strays: Mask = np.zeros(bpms, bool)
        self._time = -math.inf
        self._rounds = 0
        self._usual_motion = 0.0
        self._found_since = np.full(len(_MEMORY_SECONDS), np.inf)

    def forget(self, bpms: Mask) -> None:
        """Take these BPMs' readings to be true, from now on."""
        self._known &= ~bpms

    def watch(self, snapshot: Snapshot, now: float) -> bool:
        """Take the core's state, and return whether that has been edited."""
        model, table = orbit_model(self._core.design), snapshot.bpms
        if now - self._time < _ROUND_SECONDS or not (model.known and table["guarded"].any()):
            return False
        step = self._take(snapshot, model, now)
        motion = _median(np.abs(step[0]) + np.abs(step[1] - step[0]), self._known)
        recent = max(motion, self._usual_motion)
        strays = table["suspect"] == Code.BPM_NOT_FOLLOWING
        strays &= self._known & table["used"]
        if edited := bool((strays & ~self._strays).any()):
            self._correct(model, np.flatnonzero(strays), 0)
        self._strays = strays
        patience = self._core.mode.clock.post_seconds(self._core.limits.answer_seconds)
        for memory, apart in enumerate(_ROUNDS_APART):
            if (patience or self._rounds % apart == 0) and not self.matrix_is_wrong:
                change, read = self._changes[memory]
                finding = _find(model, change, read, table["threshold"], recent)
                since = min(self._found_since[memory], now) if finding else math.inf
                self._found_since[memory] = since
                if finding and now - since >= patience:
                    self._blame(finding, snapshot)
                    self._correct(model, finding.bpms, memory)
                    return True
        # A fast move of the whole beam shows every BPM's calibration, which would hide a drift.
        limit = self._core.limits.jump_limit
        fast = max(limit / 4, _FAST * self._usual_motion)
        if motion > min(fast, limit):
            self._changes[:_WHILE_FAST] -= step
            self._changes[_WHILE_FAST] += step
        self._usual_motion += _USUAL_SHARE * (min(motion, fast) - self._usual_motion)
        return edited

    def _take(self, snapshot: Snapshot, model: OrbitModel, now: float) -> Floats:
        """Add the step since the last round to the changes, and return it."""
        table = snapshot.bpms
        unexplained = table["baseline"] - table["shift"]
        latest = np.array([unexplained, unexplained + table["mean_explained"]])
        guarded = table["guarded"] & table["used"]
        step = np.where(guarded & self._known, latest - self._last, 0)
        self._changes *= np.exp((self._time - now) / _MEMORY_SECONDS)[:, None, None]
        self._changes[:_WHILE_FAST] += step
        if (new := np.flatnonzero(table["used"] & ~(guarded & self._known))).size:
            self._changes[..., new] -= _offsets(model, self._changes, new)
        self._last = latest
        self._known = guarded
        self._time = now
        self._rounds += 1
        return step

    def _blame(self, finding: _Finding, snapshot: Snapshot) -> None:
        is_new = ~snapshot.suspect_bpms[finding.bpms]
        new = finding.bpms[is_new]
        with self._core.editing() as shadow:
            shadow.bpms["suspect"][new] = Code.BPM_NOT_FOLLOWING
            shadow.bpms["suspect_figure"][new] = finding.offsets[is_new]
            shadow.bpms["bridged"][new] |= len(new) <= snapshot.bridges_left
            shadow.bpms["agreed"][finding.bpms] = 0
        self._strays[new] = True

    def _correct(self, model: OrbitModel, bpms: Indices, shortest: int) -> None:
        """Take their offsets off the core's baseline, by the longest memory that is clear."""
        offsets = _offsets(model, self._changes, bpms)
        self._changes[..., bpms] -= offsets
        spread = math.sqrt(np.linalg.inv(model.weights[np.ix_(bpms, bpms)]).diagonal().max())
        misfits = np.abs(self._changes[:, 0] @ model.weights) / model.roots
        errors = spread * _MEDIAN_TO_SIGMA * np.median(misfits[:, model.used], axis=1)
        good = np.maximum(self._core.limits.jump_limit, np.abs(offsets[:, 0]).max(axis=1)) / 4
        longest = np.flatnonzero((errors < good)[:_WHILE_FAST]).max(initial=shortest)
        # What they drifted during a fast move counts as far as it stands out from its error.
        hidden = offsets[_WHILE_FAST, 0]
        share = max(1 - errors[_WHILE_FAST] ** 2 / (np.mean(hidden**2) + 1e-100), 0)
        shift = offsets[longest, 0] + share * hidden
        self._last[:, bpms] -= shift
        with self._core.editing() as shadow:
            shadow.bpms["shift"][bpms] += shift


def bpms_that_moved_alone(model: OrbitModel, change: Floats, jump_limit: float) -> Indices:
    """Return BPMs whose part in a change of the orbit is not the beam's. NaN is unread."""
    peaks = np.abs(change) > max(2 * jump_limit, _LONE_PEAK * np.nanmedian(np.abs(change)))
    if peaks.any():
        return np.flatnonzero(peaks)
    unread = np.flatnonzero(np.isnan(change) & model.used)
    change = np.nan_to_num(change)
    if unread.size:
        change[unread] -= _offsets(model, change, unread)
    finding = _find(model, change, np.zeros(len(change)), np.full(len(change), jump_limit), 0)
    return finding.bpms if finding else unread[:0]


def _offsets(model: OrbitModel, orbits: Floats, bpms: Indices) -> Floats:
    """By how much these BPMs differ, in each orbit, from what the others imply."""
    inverse = np.linalg.pinv(model.weights[np.ix_(bpms, bpms)], hermitian=True)
    return np.asarray(orbits @ model.weights[:, bpms] @ inverse)


def _median(values: Floats, among: Mask) -> float:
    ordered = np.sort(values[among])  # This takes a tenth of the time of `np.median`.
    return float(ordered[len(ordered) // 2]) if ordered.size else 0.0


def _find(
    model: OrbitModel, change: Floats, read: Floats, thresholds: Floats, motion: float
) -> _Finding | None:
    """Find neighbours that are off.

    Args:
        model: The design's.
        change: That of the unexplained orbit.
        read: That of the readings.
        thresholds: The core's, for each BPM.
        motion: The typical size of the beam's motion in a round, lately.
    """
    weights, roots, used = model.weights, model.roots, model.used
    weighted = weights @ change
    misfits = np.abs(weighted) / roots * (np.abs(weighted) > _CLOSED * thresholds * roots**2)
    for _ in range(_PLACES):
        if not misfits[worst := int(misfits.argmax())]:
            break
        alone = _Finding(np.array([worst]), weighted[[worst]] / roots[worst] ** 2)
        ratio, sigma = _standing_out(model, weighted, worst, alone)
        if ratio < _WORTH_A_LOOK:
            break
        bpms, offsets, score = _best_neighbours(model, weighted, worst, sigma)
        finding = _Finding(bpms, offsets)
        # Several faulty neighbours make waves of their own, above which none stands out alone.
        if max(ratio, _standing_out(model, weighted, worst, finding)[0] / 2) < _STANDS_OUT:
            break
        around = np.arange(bpms[0] - 2, bpms[0] + len(bpms) + 2) % len(change)
        others = change.copy()
        others[bpms] -= offsets
        allowed = _CALIBRATION * max(np.abs(read[around]).max(), rms(others[used]))
        allowed = max(allowed, _OVER_THE_MOTION * motion)
        if len(bpms) >= _ZIGZAG and (offsets[1:] * offsets[:-1] < 0).all():
            # That is a weak mode, where the matrix may be wrong. A probe gets time to find out.
            allowed = max(allowed, _OVER_IN_A_WEAK_MODE * thresholds[worst])
        sizes = np.abs(offsets) / np.maximum(_OVER_THE_THRESHOLD * thresholds[bpms], allowed)
        if sizes.max() <= 1:  # It is too small to name, but must not show up at another BPM.
            weighted = weighted - offsets @ weights[bpms]
        elif not _is_beam(model, weighted, finding, score, sigma):
            return _Finding(bpms[sizes > _CLOSED], offsets[sizes > _CLOSED])
        misfits[around] = misfits[worst] = 0
    return None


def _standing_out(
    model: OrbitModel, weighted: Floats, worst: int, finding: _Finding
) -> tuple[float, float]:
    """Compare one BPM's misfit with what a finding leaves of the others'.

    Returns:
        By how many standard deviations it stands out, both from the kicks round the ring and from
        all BPMs' own drifts. Then the size of those kicks.
    """
    rest = np.abs(weighted - finding.offsets @ model.weights[finding.bpms])
    sigma = _MEDIAN_TO_SIGMA * _median(rest / model.roots, model.used)
    drift = _MEDIAN_TO_SIGMA * _median(rest / model.row_sizes, model.used)
    usual = max(sigma * model.roots[worst], drift * model.row_sizes[worst], 1e-300)
    return float(abs(weighted[worst]) / usual), sigma


def _best_neighbours(
    model: OrbitModel, weighted: Floats, worst: int, sigma: float
) -> tuple[Indices, Floats, float]:
    """The set at or beside this BPM that has the most evidence, less a cost for each member.

    Returns:
        The set, its offsets, and that score.
    """
    used = np.flatnonzero(model.used)
    place = np.searchsorted(used, worst)
    candidates = []
    for width in range(1, max(1, min(_WIDEST, len(used) // 4)) + 1):
        sets = used[(place + np.arange(-width, 2)[:, None] + np.arange(width)) % len(used)]
        own = model.weights[sets[:, :, None], sets[:, None]]
        offsets = np.linalg.solve(own, weighted[sets, None])[..., 0]
        evidence = np.sum(offsets * weighted[sets], axis=1)
        best = evidence.argmax()
        candidates.append((sets[best], offsets[best], float(evidence[best])))
    cost = max(_SIGNIFICANT**2 / 2 * sigma**2, _LEAST_SHARE * candidates[-1][2])
    bpms, offsets, most = max(candidates, key=lambda one: one[2] - cost * len(one[0]))
    return bpms, offsets, most - cost * len(bpms)


def _is_beam(
    model: OrbitModel, weighted: Floats, finding: _Finding, evidence: float, sigma: float
) -> bool:
    """Whether two kicks have more than this evidence, or a wave leaves the finding's place."""
    seen, norms = model.matrix.T @ weighted, model.kick_roots
    # Only kicks at its own place count, or a faulty BPM elsewhere would pass for the wave.
    overlap = finding.offsets @ model.weighted_matrix[finding.bpms]
    near = np.argsort(-np.abs(overlap) / norms)[:_NEAREST_KICKS]
    columns = model.weighted_matrix[:, near] / norms[near]
    seen = seen[near] / norms[near]
    overlaps = model.matrix[:, near].T @ columns / norms[near, None]
    second = (seen - overlaps * seen[:, None]) ** 2 / np.maximum(1 - overlaps**2, 1e-6)
    if (seen[:, None] ** 2 + second).max() > evidence:
        return True
    shared = columns[finding.bpms]
    own = model.weights[np.ix_(finding.bpms, finding.bpms)]
    left = seen - finding.offsets @ shared
    room = np.maximum(1 - np.sum(shared * np.linalg.solve(own, shared), axis=0), 1e-6)
    best = int(np.argmax(left**2 / room))
    wave = abs(left[best] / room[best]) / norms[near[best]] * rms(model.matrix[:, near[best]])
    is_significant = left[best] ** 2 / room[best] > (_SIGNIFICANT * sigma) ** 2
    return bool(is_significant and wave > _CLOSED * np.abs(finding.offsets).max())
