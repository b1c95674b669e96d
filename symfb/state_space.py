"""A design's controller as a python-control system."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from symfb.arrays import Floats
from symfb.errors import InputError
from symfb.filters import Filter, Section
from symfb.stage import Stage


class _Signals:
    """Signals are matrices, with a row for each channel and a column for each input and state.

    The law is traced twice: once to count its states, and once with room for them all.
    """

    def __init__(self, inputs: int, states: int) -> None:
        self._width = inputs + states
        self.inputs = np.eye(inputs, self._width)
        self.states = 0
        self._following: list[Floats] = []

    def state(self, channels: int) -> tuple[Floats, Floats]:
        """Return a new state, and an array into which its value one frame later is to go."""
        now = np.eye(channels, self._width, len(self.inputs) + self.states)
        self.states += channels
        self._following.append(np.zeros_like(now))
        return now, self._following[-1]

    def past(self, signal: Floats, frames: int) -> list[Floats]:
        """Return the signal as it is now, a frame ago, and so on."""
        values = [signal]
        for _ in range(frames):
            now, following = self.state(len(signal))
            following[:] = values[-1]
            values.append(now)
        return values

    @property
    def following(self) -> Floats:
        return np.vstack(self._following)


def controller_system(stages: Sequence[Stage]) -> Any:
    """Return the stages' law, from the orbit error to all kicks. See `Design.to_control`."""
    import control

    sample_hz = stages[0].loop.sample_hz
    if any(stage.loop.sample_hz != sample_hz for stage in stages):
        raise InputError("a python-control system has one rate, and these stages have several")
    bpms = stages[0].response.bpms
    _kicks(stages, counting := _Signals(bpms, 0))
    kicks = _kicks(stages, signals := _Signals(bpms, counting.states))
    b, a = np.hsplit(signals.following, [bpms])
    d, c = np.hsplit(kicks, [bpms])
    return control.ss(a, b, c, d, 1 / sample_hz)


def _kicks(stages: Sequence[Stage], signals: _Signals) -> Floats:
    kicks: list[Floats] = []
    fields: list[Floats] = []
    for stage in stages:
        loop, count = stage.loop, stage.response.correctors
        state, following = zip(
            *(signals.state(count) for _ in range(loop.target.order)), strict=True
        )
        # The modelled field is the target's output, after the delay.
        past = signals.past(state[0], loop.whole_delay)
        field = np.sum([share * past[at] for at, share in loop.target.taps.items()], axis=0)
        error = stage.gain.matrix() @ signals.inputs
        for faster, its_field in zip(stages, fields, strict=False):
            error -= stage.cross_term(faster) @ its_field
        advanced = loop.target.advanced(list(state), (1 - loop.leak) * field - error)
        for place, value in zip(following, advanced, strict=True):
            place[:] = value
        fields.append(field)
        pole = loop.actuator.pole
        kicks.append(_equalised(stage, (advanced[0] - pole * state[0]) / (1 - pole), signals))
    return np.vstack(kicks)


def _equalised(stage: Stage, wanted: Floats, signals: _Signals) -> Floats:
    """Return the kicks that each corrector's own sections and delay turn into the `wanted` ones."""
    sections = tuple(
        Section(*(np.reshape(number, (-1, 1)) for number in section))
        for section in stage.actuator.sections
    )
    kicks = wanted
    if sections:
        model = Filter(1, 0.0, sections)
        state, following = zip(
            *(signals.state(len(wanted)) for _ in range(model.order - 1)), strict=True
        )
        at_rest = model.advanced([0, *state], 0)[0]
        kicks = (wanted - at_rest) / model.first_output
        for place, value in zip(following, model.advanced([0, *state], kicks)[1:], strict=True):
            place[:] = value
    if not stage.equaliser:
        return kicks
    padding = stage.equaliser.padding
    return np.array(signals.past(kicks, padding.max()))[padding, np.arange(len(kicks))]
