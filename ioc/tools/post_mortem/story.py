"""What a post-mortem shows: when each device began to behave unusually, in order and in words."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ioc.devices import Mask
from ioc.storage.post_mortem import Group, PostMortem
from ioc.supervisor.status import State
from symfb.arrays import Floats
from tuning.words import counted, duration, rounded

LEAST_FRAMES = 16

_BLOCKS = 8
_EARLY_BLOCKS = 3  # The usual change is the median of their peaks, so one may hold a transient.
_UNUSUAL = 5.0  # times the usual change
_LAG_RATIO = 4
_LAGS_IN_A_RECORD = 64
_LEAST_TOGGLES = 3
_LOG_BY_CHANCE = math.log(1e-9)
_MOST_EPISODES = 4
_LEAST_CALM_FRAMES = 8
_SUDDEN = 2.0  # times an unusual change
_ALONE = 5.0  # times the next device's excess
_BEAM_LEFT = 0.9  # of the current: less is a loss
_GAP_FRAMES = 10
_GAP_SECONDS = 0.05
_BPM_ITSELF = "A real orbit shows at many BPMs, so suspect the BPM and not the beam."
_FROM_OUTSIDE = "The readings moved before the setpoints did, so no setpoint started it."
_GRADUAL = "It came on gradually, so the order says little, and no one device need be to blame."
_FROM_WITHIN = (
    "The setpoints moved before the readings did. Look for a new reference, limit or design in "
    "the events, or for another program that writes them."
)


class Excess(NamedTuple):
    """Each device's change in each frame, as a multiple of the least that is unusual.

    Attributes:
        one: For the change over one frame.
        any: The highest for a change over any number of frames.
    """

    one: NDArray[np.float32]
    any: NDArray[np.float32]


def longest_lag(frames: int) -> int:
    """Return the most frames over which a change is taken, in a record of this length."""
    return max(1, frames // _LAGS_IN_A_RECORD)


def _excess(values: Floats, counter: Floats, usual_frames: Mask, in_use: Mask) -> Excess:
    """Return one group's excess. What is usual is learnt from the first of the `usual_frames`."""
    one, most = np.zeros((2, *values.shape), np.float32)
    lag = 1
    while lag <= longest_lag(int(usual_frames.sum())) and len(values) >= LEAST_FRAMES:
        change = np.zeros(values.shape, np.float32)
        np.subtract(values[lag:], values[:-lag], out=change[lag:], casting="same_kind")
        np.fmax(np.abs(change, out=change), 0, out=change)
        change[lag:] /= np.maximum((counter[lag:] - counter[:-lag]) / lag, 1)[:, None]
        change *= in_use
        if lag == 1:
            floor = _resolution(change) + 1e-6 * change.max() + 1e-30
        blocks = np.array_split(lag + np.flatnonzero(usual_frames[lag:]), _BLOCKS)
        peaks = [change[rows].max(axis=0, initial=0) for rows in blocks[:_EARLY_BLOCKS]]
        usual = np.median(peaks, axis=0)
        # One device's own figure is a poor estimate, and may be low by chance.
        typical = np.median(usual[in_use]) if in_use.any() else 0
        change /= _UNUSUAL * np.maximum(usual, max(typical, floor))
        one = change if lag == 1 else one
        np.maximum(most, change, out=most)
        lag *= _LAG_RATIO
    return Excess(one, most)


def _resolution(steps: NDArray[np.float32]) -> float:
    """Return the smallest step, if it recurs: a coarse device may rest for long, then toggle."""
    least = float(steps.min(where=steps > 0, initial=np.inf))
    toggles = np.count_nonzero(((steps > 0) & (steps < 1.01 * least)).any(axis=1))
    return least if toggles >= _LEAST_TOGGLES else 0


def frozen_from(values: Floats) -> NDArray[np.int_]:
    """Return the frame from which each device repeats its value too long for chance, or 0."""
    changed = np.r_[np.ones((1, values.shape[1]), bool), values[1:] != values[:-1]]
    start = len(values) - 1 - changed[::-1].argmax(axis=0)
    chance = (start - changed.sum(axis=0) + 2) / (start + 2)  # of one repeat, before that
    return np.where((len(values) - 1 - start) * np.log(chance) < _LOG_BY_CHANCE, start, 0)


def invalid_from(values: Floats) -> NDArray[np.int_]:
    """Return the frame in which each device last turned NaN, or 0."""
    bad = np.isnan(values)
    turned = np.r_[np.zeros((1, values.shape[1]), bool), bad[1:] & ~bad[:-1]]
    return np.where(turned.any(axis=0), len(values) - 1 - turned[::-1].argmax(axis=0), 0)


class Event(NamedTuple):
    """One thing that happened.

    Attributes:
        seconds: From the fault.
        group: The kind of device that it happened to, if any.
        columns: The devices within that group, the worst first.
        meaning: What it suggests, if nothing came before it.
    """

    frame: int
    seconds: float
    text: str
    group: Group | None = None
    columns: tuple[int, ...] = ()
    meaning: str = ""

    @property
    def when(self) -> str:
        side = "after" if self.seconds > 0 else "before"
        return f"{duration(abs(self.seconds))} {side} the fault" if self.seconds else "at the fault"

    def figures(self) -> dict[str, object]:
        group = self.group
        devices = [group.first + column for column in self.columns] if group else []
        kind = group and group.kind
        return {"seconds": self.seconds, "text": self.text, "kind": kind, "devices": devices}


class Story(NamedTuple):
    """The events in order, and the `first` of the last trouble before the loop stopped."""

    events: list[Event]
    first: Event | None
    summary: str


def story_of(record: PostMortem) -> Story:
    """Find what happened in a post-mortem, and say what came first."""
    story = _story_of_the_frames(record.until_the_fault())
    signals = list(_signals(record))
    summary = " ".join([story.summary, *(f"Also, {one.when}, {one.text}." for one in signals)])
    events = sorted([*story.events, *signals], key=lambda one: one.seconds)
    return Story(events, story.first, summary)


def _signals(record: PostMortem) -> Iterator[Event]:
    """Yield a fall of the beam current, and a readback that has left its setpoint alone."""
    if not record.signals or not len(record.seconds):
        return
    seconds, current, _ = record.signals

    def event(sample: int, text: str, **more: Any) -> Event:
        frame = min(np.searchsorted(record.seconds, seconds[sample]), len(record.seconds) - 1)
        return Event(int(frame), float(seconds[sample]), text, **more)

    highest = np.fmax.accumulate(current)
    for sample in np.flatnonzero((current < _BEAM_LEFT * highest) & (highest > 0))[:1]:
        least = rounded(np.nanmin(current[sample:]))
        yield event(sample, f"the beam current fell from {rounded(highest[sample])} to {least}")
    for stage in record.stages:
        errors = np.nan_to_num(np.abs(record.readback_errors(stage)))
        # All lag behind a quick move, so compare each with the others at the same time.
        others = np.sort(errors)[:, -2:-1].sum(axis=1, keepdims=True)
        usual = np.median(others) if others.size else 0
        alone = errors > _ALONE * np.maximum(others, usual)
        alone = alone[:-1] & alone[1:]
        for sample, column in np.argwhere(alone)[: int(len(stage.in_use) > 2)].tolist():
            size = f"{rounded(errors[:, column].max())} {stage.unit}".strip()
            text = f"the readback of {stage.name(column)} left its setpoint, by up to {size}"
            yield event(sample, text, group=stage, columns=(column,))


def _story_of_the_frames(record: PostMortem) -> Story:
    frames = len(record.seconds)
    if not frames:
        return Story([], None, "No frame was recorded before the fault.")
    # What the beam did with the loop open is no part of the fault.
    since = int(np.flatnonzero(record.state == State.OPEN).max(initial=-1)) + 1
    closed = (record.state == State.CLOSED) & (np.arange(frames) >= since)
    usual = closed if closed.sum() >= 2 * LEAST_FRAMES else np.ones(frames, bool)
    excesses = [_excess(one.values, record.counter, usual, one.in_use) for one in record.groups]
    states = list(_states(record))
    marked = [one for one in (*_failures(record), *_gaps(record)) if one.frame >= since]
    marked += [one for one in states if one.frame == since]
    busy = np.any([(one.any > 1).any(axis=1) for one in excesses], axis=0)
    busy[:since] = False
    busy[[one.frame for one in marked]] = True

    calm = max(_LEAST_CALM_FRAMES, 2 * longest_lag(frames))
    rows = np.flatnonzero(busy)
    episodes = np.split(rows, np.flatnonzero(np.diff(rows) > calm) + 1)
    stopped = int(np.flatnonzero(closed)[-1]) + 1 if closed.any() else frames
    before = [one for one in episodes if len(one) and one[0] <= stopped][-_MOST_EPISODES:]
    after = [one for one in episodes if len(one) and one[0] > stopped][:1]
    moves = [
        event
        for episode in (*before, *after)
        for group, excess in zip(record.groups, excesses, strict=True)
        for event in _first_move(record, group, excess, episode)
        if not any(_explains(one, event) for one in marked)
    ]
    # Within a frame, the readings come before the setpoints that answer them.
    ordered = sorted([*marked, *moves], key=lambda one: one.frame)
    first = next((one for one in ordered if before and one.frame >= before[-1][0]), None)
    events = sorted(
        [*(one for one in states if one.frame != since), *ordered], key=lambda e: e.frame
    )
    if not first:
        enough = frames >= LEAST_FRAMES
        nothing = "Nothing unusual shows in the readings or the setpoints before the fault."
        return Story(events, None, nothing if enough else "There are too few frames to tell more.")
    sentences = [f"First, {first.when}, {first.text}.", first.meaning, *_source(first, moves)]
    if (last := before[-1][-1]) + calm < stopped:
        quiet = duration(record.seconds[stopped - 1] - record.seconds[last])
        sentences.append(f"Nothing changed unusually for {quiet} then, so it may not be the cause.")
    return Story(events, first, " ".join(filter(None, sentences)))


def _source(first: Event, moves: list[Event]) -> Iterator[str]:
    """Point to the source of a stray kick, which the loop answers with the nearest corrector."""
    for one in moves if first.meaning is _FROM_OUTSIDE else ():
        answers = one.frame == first.frame and one.meaning is _FROM_WITHIN
        if answers and one.group and one.group.kind != "rf" and len(one.columns) == 1:
            where = one.group.name(one.columns[0])
            yield f"The loop answered with {where} alone, so look for the source there."


def _event(record: PostMortem, frame: int, text: str, **more: Any) -> Event:
    return Event(int(frame), float(record.seconds[frame]), text, **more)


def _states(record: PostMortem) -> Iterator[Event]:
    for frame in np.flatnonzero(record.state[1:] != record.state[:-1])[-2 * _MOST_EPISODES :] + 1:
        was, now = record.state[frame - 1 : frame + 1]
        words = {State.CLOSED: "was closed", State.HELD: "was held", State.TRIPPED: "tripped"}
        what = (
            "resumed" if (was, now) == (State.HELD, State.CLOSED) else words.get(now, "was opened")
        )
        yield _event(record, frame, f"the loop {what}")


def _gaps(record: PostMortem) -> Iterator[Event]:
    longest = max(_GAP_SECONDS, _GAP_FRAMES / record.header.sample_hz)
    waits = np.diff(record.seconds, append=0)
    for frame in np.flatnonzero(waits > longest)[-_MOST_EPISODES:]:
        if frame == len(waits) - 1:
            yield _event(record, frame, "the last frame came")
        else:
            missed = int(record.counter[frame + 1] - record.counter[frame]) - 1
            yield _event(
                record, frame, f"no frame came for {duration(waits[frame])}, with {missed} lost"
            )


def _failures(record: PostMortem) -> Iterator[Event]:
    bpms = record.bpms
    frozen = frozen_from(bpms.values)
    found = [
        (bpms, frozen * (bpms.values[-1] == 0), "began to read exactly 0"),
        (bpms, frozen * (bpms.values[-1] != 0), "stopped changing"),
        *((group, invalid_from(group.values), "became invalid") for group in record.groups),
    ]
    for group, starts, what in found:
        for frame in np.unique(starts[group.in_use & (starts > 0)])[-_MOST_EPISODES:]:
            columns = tuple(np.flatnonzero(group.in_use & (starts == frame)).tolist())
            others = f" and {len(columns) - 1} more" * (len(columns) > 1)
            yield _event(
                record,
                frame,
                f"{group.name(columns[0])}{others} {what}",
                group=group,
                columns=columns,
            )


def _explains(failure: Event, move: Event) -> bool:
    """Return whether a move is only the failed devices themselves."""
    same = failure.frame == move.frame and failure.group is move.group
    return same and {*move.columns} <= {*failure.columns}


def _first_move(
    record: PostMortem, group: Group, excess: Excess, episode: NDArray[np.intp]
) -> Iterator[Event]:
    """Yield a group's first unusual move within an episode's frames, if it has one."""
    for frame in episode[(excess.any[episode] > 1).any(axis=1)][:1]:
        sudden = excess.one[frame].max() > _SUDDEN
        shares = (excess.one if sudden else excess.any)[frame]
        step: Floats = group.values[frame] - group.values[frame - 1]
        columns = np.flatnonzero(shares > 1)
        columns = columns[np.argsort(-(np.abs(step) if sudden else shares)[columns])]
        alone = len(shares) > 2 and shares.max() > _ALONE * np.partition(shares, -2)[-2]
        columns = columns[shares[columns].argmax()][None] if alone else columns
        name = group.name(columns[0])
        size = f"{rounded(step[columns[0]])} {group.unit}".strip()
        many = counted(len(columns), group.noun)
        if not sudden:
            text = f"{name} began to move more than usual" + f", among {many}" * (len(columns) > 1)
        elif len(columns) == 1:
            text = f"{name}{' alone' * bool(alone)} jumped by {size}"
        else:
            text = f"{many} jumped together, most of all {name}, by {size}"
        of_bpms = _BPM_ITSELF if alone else _FROM_OUTSIDE
        meaning = (of_bpms if group is record.bpms else _FROM_WITHIN) if sudden else _GRADUAL
        yield _event(
            record, frame, text, group=group, columns=tuple(columns.tolist()), meaning=meaning
        )
