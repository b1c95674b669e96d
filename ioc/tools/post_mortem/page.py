"""A post-mortem as one HTML page."""

from collections.abc import Iterator
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import AutoLocator

from ioc.storage.post_mortem import Group, PostMortem
from ioc.supervisor.status import State
from ioc.tools.post_mortem.story import Event, Story
from symfb.arrays import Floats
from symfb.cli.output import one_line
from tuning.report import markup
from tuning.report.charts import (
    ALARM,
    COLOURS,
    DENSE,
    FAINT,
    chart,
    drawing,
    log_scale,
    signed_image,
    svg,
    thinned,
)
from tuning.report.markup import tag
from tuning.words import counted, duration, rounded, with_unit

_TIME = "Seconds from the fault"
_EITHER_SIDE = 40
_NAMED = 3
_LONGEST_NAME = 32
_LISTED = 5
_SHADES = {State.OPEN: FAINT, State.HELD: "#ffe14d", State.TRIPPED: ALARM}
_GAP_FRAMES = 10
_ROOM_FOR_A_LEGEND = 0.45


def post_mortem_page(record: PostMortem, story: Story, name: str) -> bytes:
    """Return the HTML page of a post-mortem whose file has this `name`."""
    timed = [
        *((one.seconds, one.text) for one in story.events),
        (0, f"the fault: {record.header.fault}"),
    ]
    rows = [(f"{seconds:z.4f}", text) for seconds, text in sorted(timed, key=lambda one: one[0])]
    sections = {
        "What happened first": [
            tag("p", record.headline, class_="lead"),
            tag("p", tag("strong", story.summary), class_="lead"),
            markup.table([_TIME, "What happened"], rows),
        ]
    }
    if frames := len(record.seconds):
        middle = story.first.frame if story.first else frames - record.frames_after - 1
        near = slice(max(middle - _EITHER_SIDE, 0), middle + _EITHER_SIDE + 1)
        extent = f"{counted(frames, 'frame')} in {duration(np.ptp(record.seconds))}"
        with drawing():
            sections["Frame by frame"] = [
                tag(
                    "p",
                    "Each device's change since the left edge. The dashed line marks what came "
                    "first. The loop was open where it is grey, held where it is yellow, and "
                    "tripped where it is red.",
                ),
                markup.grid(_close_up(record, story, near, middle)),
            ]
            sections["The whole record"] = [
                tag("p", f"It has {extent}. A device that is disabled or invalid is grey."),
                markup.grid(_whole(record, story.first)),
            ]
        sections["The largest changes"] = [_largest(record)]
    return markup.page(f"Post-mortem {name}", sections)


def _changes(group: Group, frames: slice = slice(None)) -> Floats:
    """Return each device's change from its first valid value, or NaN if it is not in use."""
    values = group.values[frames]
    first = values[np.isfinite(values).argmax(axis=0), np.arange(values.shape[1])]
    changes: Floats = values - np.where(group.in_use, first, np.nan)
    return changes


def _peaks(changes: Floats) -> Floats:
    peaks: Floats = np.fmax.reduce(np.abs(changes), axis=0, initial=0)
    return peaks


def _title(group: Group) -> str:
    return {"bpms": "BPM readings", "rf": "RF setpoint"}.get(
        group.kind, f"{group.noun.capitalize()}s' setpoints"
    )


def _against_time(record: PostMortem, first: Event | None, label: str, frames: slice) -> Axes:
    axes = chart(_TIME, label)
    seconds = record.seconds[frames]
    state = record.state[frames]
    starts = np.flatnonzero(np.r_[True, state[1:] != state[:-1]])
    for start, end in zip(starts, [*starts[1:], -1], strict=True):
        if shade := _SHADES.get(state[start]):
            axes.axvspan(seconds[start], seconds[end], color=shade, alpha=0.3, linewidth=0)
    _mark(axes, first)
    return axes


def _mark(axes: Axes, first: Event | None) -> None:
    if first:
        axes.axvline(first.seconds, color=DENSE, linestyle="--", linewidth=0.8)


def _close_up(record: PostMortem, story: Story, near: slice, middle: int) -> Iterator[Element]:
    seconds = record.seconds[near]
    first = story.first
    for group in record.groups:
        changes = _changes(group, near)
        axes = _against_time(record, first, with_unit("Change", group.unit), near)
        blamed = [
            one.columns[0]
            for one in story.events
            if one.group and one.group.kind == group.kind and near.start <= one.frame < near.stop
        ]
        largest = [one for one in np.argsort(-_peaks(changes)).tolist() if group.in_use[one]]
        named = list(dict.fromkeys(blamed + largest))[:_NAMED]
        if (others := np.delete(changes, named, axis=1)).size:
            low, high = np.fmin.reduce(others, axis=1), np.fmax.reduce(others, axis=1)
            axes.fill_between(seconds, low, high, color=FAINT, label="all the others")
        for rank, (column, colour) in enumerate(zip(named, (ALARM, *COLOURS[::2]), strict=False)):
            look: dict[str, Any] = {"color": colour, "marker": ".", "zorder": 2 + _NAMED - rank}
            label = one_line(group.name(column))[:_LONGEST_NAME]
            axes.plot(seconds, changes[:, column], label=label, **look)
        if named:
            low, high = axes.get_ylim()
            axes.set_ylim(low, high + _ROOM_FOR_A_LEGEND * (high - low))
            axes.legend(loc="upper left")
        yield markup.figure(svg(axes), _title(group))
        if group is record.bpms:
            yield _along_the_ring(record, middle, near.start)


def _along_the_ring(record: PostMortem, middle: int, start: int) -> Element:
    axes = chart("BPM", "Orbit less the reference, µm")
    bpms = record.bpms
    colours = {start: DENSE, len(record.seconds) - 1: COLOURS[0], middle: ALARM}
    for frame, colour in sorted(colours.items()):
        orbit = np.where(bpms.in_use, bpms.values[frame] - record.reference, np.nan)
        axes.plot(orbit, color=colour, linewidth=1, label=f"at {record.seconds[frame]:z.4f} s")
    axes.legend(loc="best")
    return markup.figure(svg(axes), "The orbit along the ring")


def _whole(record: PostMortem, first: Event | None) -> Iterator[Element]:
    bpms = record.bpms
    whole = slice(None)
    squares = (bpms.values - record.reference)[:, bpms.in_use] ** 2
    rms = np.sqrt(np.nansum(squares, axis=1) / np.maximum(np.isfinite(squares).sum(axis=1), 1))
    axes = _against_time(record, first, "Rms about the reference, µm", whole)
    _plot_thinned(axes, record, np.where(rms > 0, rms, np.nan))
    if rms.any():
        log_scale(axes, "y")
    yield markup.figure(svg(axes), "Rms orbit")
    for group in record.groups:
        if group.kind == "rf":
            axes = _against_time(record, first, with_unit("Change", group.unit), whole)
            _plot_thinned(axes, record, _changes(group)[:, 0])
        else:
            axes = _image(record, group)
            _mark(axes, first)
        yield markup.figure(svg(axes), _title(group))
    yield from _slow_signals(record, first)


def _slow_signals(record: PostMortem, first: Event | None) -> Iterator[Element]:
    if not record.signals:
        return
    seconds, current, _ = record.signals
    start, end = record.seconds[[0, -1]]

    def draw(axes: Axes, values: Floats, **look: Any) -> None:
        """Each value holds until the next."""
        times = np.r_[np.maximum(seconds, start), max(end, seconds[-1])]
        axes.plot(times, np.r_[values, values[-1]], drawstyle="steps-post", **look)

    if np.isfinite(current).any():
        axes = _against_time(record, first, "In the unit of its PV", slice(None))
        draw(axes, current, color=COLOURS[0])
        yield markup.figure(svg(axes), "Beam current")
    for stage in record.stages:
        errors = record.readback_errors(stage)
        if np.isfinite(errors).any():
            label = with_unit("Readback less setpoint", stage.unit)
            axes = _against_time(record, first, label, slice(None))
            largest = np.argsort(-_peaks(errors))[:_NAMED].tolist()
            for column, colour in zip(largest, (ALARM, *COLOURS[::2]), strict=False):
                name = one_line(stage.name(column))[:_LONGEST_NAME]
                draw(axes, errors[:, column], color=colour, label=name)
            axes.legend(loc="best")
            yield markup.figure(svg(axes), f"Readbacks of the {stage.noun}s that differ most")


def _plot_thinned(axes: Axes, record: PostMortem, values: Floats) -> None:
    points, (block, _) = thinned(values[:, None])
    ends = np.minimum(block * np.arange(1, len(points) + 1), len(values)) - 1
    axes.plot(record.seconds[ends], points, color=COLOURS[0])


def _image(record: PostMortem, group: Group) -> Axes:
    """Draw the changes of all devices on an even axis of time, with gaps for missing frames."""
    seconds = np.maximum.accumulate(record.seconds)
    count = len(group.in_use)
    times = np.linspace(seconds[0], seconds[-1], len(seconds))
    frames = np.searchsorted(seconds, times, side="right") - 1
    changes = _changes(group)[frames]
    changes[times - seconds[frames] > _GAP_FRAMES / record.header.sample_hz] = np.nan
    noun = group.noun if group.kind == "bpms" else "Corrector"
    axes = signed_image(changes.T, _TIME, noun, "Change", group.unit)
    (image,) = axes.images
    span = max(float(np.ptp(seconds)), 1 / record.header.sample_hz)
    _, right, bottom, top = image.get_extent()
    end = seconds[0] + span * (right + 0.5) / len(seconds)
    image.set_extent((seconds[0], end, bottom + group.first, top + group.first))
    axes.set(xlim=(seconds[0], end + span / 50), ylim=np.array([count, 0]) + group.first - 0.5)
    axes.xaxis.set_major_locator(AutoLocator())
    return axes


def _largest(record: PostMortem) -> Element:
    rows: list[list[str]] = []
    for group in record.groups:
        changes = _changes(group)
        unit = f" {group.unit}".rstrip()
        rows.append([_title(group)])
        for column in np.argsort(-(peaks := _peaks(changes)))[:_LISTED].tolist():
            if peaks[column]:
                frame = np.nanargmax(np.abs(changes[:, column]))
                most, last = (rounded(changes[one, column]) + unit for one in (frame, -1))
                rows.append([group.name(column), most, f"{record.seconds[frame]:z.4f} s", last])
    return markup.table(["Device", "Largest change", "At", "Change at the end"], rows)
