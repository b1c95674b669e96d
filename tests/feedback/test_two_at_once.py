"""Faults that come together, or during a measurement. Each is judged by the true beam."""

import numpy as np
import pytest
from true_beam import MICRON, Watched

from ioc.limits import Mode
from ioc.supervisor import Progress, State


def without_readbacks():
    return Watched(mode=Mode(readbacks=False)).settle()


def reverse(bench, correctors):
    before, wrong = bench.ring.setpoints.copy(), np.isin(range(88), correctors)
    return bench.through(lambda asked, _: np.where(wrong, 2 * before - asked, asked)).seconds(3)


def taken_out(bench):
    return np.flatnonzero(bench.status.taken_out["correctors"]).tolist()


@pytest.mark.parametrize("corrector", [10, 33])
def test_a_corrector_reverses_during_a_measurement(corrector):
    bench = reverse(without_readbacks().do("measure").seconds(2), [corrector])
    assert bench.worst < 50 * MICRON
    assert (bench.status.state, taken_out(bench)) == (State.CLOSED, [corrector])
    assert bench.status.measuring.state is Progress.FAILED


def test_a_short_pause_for_the_beam_does_not_end_a_measurement():
    bench = Watched().settle().do("measure").seconds(2)
    began, sent, wave = bench.now, len(bench.sent), bench.status.design.response.matrix[:, 7]
    bench.motion = lambda now: (
        15 * MICRON * wave / wave.std() * np.sin(20 * (now - began)) * min(now - began, 1)
    )
    assert bench.seconds(2).status.measuring.state is Progress.RUNNING
    assert not np.diff(bench.sent[sent:], axis=0).any(axis=1).all()


def test_two_correctors_reverse():
    bench = reverse(without_readbacks(), [10, 50])
    assert bench.worst < 100 * MICRON
    assert bench.stays < 10 * MICRON
    assert (bench.status.state, taken_out(bench)) == (State.CLOSED, [10, 50])


def test_a_whole_cell_of_correctors_reverses():
    bench = reverse(without_readbacks(), range(20, 28))
    assert bench.status.state is State.TRIPPED
    assert bench.stays < 100 * MICRON


def test_two_bpms_that_creep_do_not_hide_each_other():
    bench = Watched().settle()
    began, wrong = bench.now, np.isin(range(88), (10, 40))
    bench.misread = lambda now, orbit: orbit + 10 * MICRON * (now - began) * wrong
    assert bench.seconds(5).worst < 30 * MICRON
    assert bench.stays < 10 * MICRON
    assert "BPM 10 (and 1 more)" in bench.warnings
